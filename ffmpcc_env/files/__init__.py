"""Reading and writing users' files: text, YAML, settings, archives, tables and path files, and the input error."""
