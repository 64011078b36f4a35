"""A classical cascaded controller with consensus on progress, and a potential field against obstacles."""
