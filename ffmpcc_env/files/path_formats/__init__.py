"""Path files, as the field writes them."""
