"""What compiled code is made of: kernels, records, vectors, and the layout of a state."""
