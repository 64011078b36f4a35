"""The `acados` solver. `installation` finds acados, `generate` writes C code, and `solver` builds and calls it."""
