"""The policy `ffmpcc_adaptive`: FF-MPCC whose settings a learned linear map chooses. `docs/adaptive.md` has the method.

`policy` plugs the map into FF-MPCC, and `settings` defines its inputs and outputs. Two of the outputs control
corrections that FF-MPCC itself lacks: `clock` for the sensing delay, and `drift` for the drift of the position.
"""
