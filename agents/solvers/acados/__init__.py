"""The `acados` solver: finding acados, generating code with it, and calling that code."""
