"""Policies by name, and flying them: once, in a batch, or underneath a learner."""
