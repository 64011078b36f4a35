"""The built-in scenarios, as YAML files in the same format as a user's own."""
