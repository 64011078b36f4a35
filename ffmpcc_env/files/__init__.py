"""What users hand over and get back: text, YAML, archives, tables and path files, with the errors that they cause."""
