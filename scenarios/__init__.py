"""The scenarios that ship, as YAML files in the same format as a user's."""
