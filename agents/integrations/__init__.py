"""TODO: describe this module."""
