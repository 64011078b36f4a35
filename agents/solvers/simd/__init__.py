"""The `simd` solver, which solves several problems at once, one in each lane of a vector register.

| modules | job |
|---|---|
| `stage_qp`, `riccati`, `interior_point`, `adjoint` | state the method in CasADi, for one stage of one problem |
| `codegen`, `products`, `instructions`, `target` | turn CasADi expressions into *routines*: machine code on vectors |
| `sweeps` | kernels that call the routines stage by stage along the horizon |
| `solver` | compiles and caches the routines, manages their memory, and chooses the precision |

"Float" means float32 in this package, and "double" means float64.
"""
