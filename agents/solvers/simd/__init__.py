"""The `simd` solver: several problems to a vector register.

`codegen` and `instructions` turn CasADi expressions into vector code for a `target`, and know nothing of control.
`stage_qp`, `riccati`, `interior_point` and `adjoint` state the method in CasADi, one stage at a time, and know nothing
of vectors. `sweeps` runs the compiled stages along the horizon, and `solver` puts it all together.
"""
