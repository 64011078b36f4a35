"""The benchmark: trials, their store, their statistics and their tables."""
