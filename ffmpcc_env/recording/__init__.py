"""A flight as plain data. Nothing here imports the world."""
