"""The `simd` solver: several problems to a vector register.

`codegen` turns CasADi expressions into vector code for a `target`, and knows nothing of control. `interior_point`
states the QP algorithm in CasADi, one stage at a time, and knows nothing of vectors. `solver` runs the one on the
other.
"""
