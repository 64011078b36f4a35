"""Creating policies by name and flying them: alone, in a batch, or as the base policy of a learning environment."""
