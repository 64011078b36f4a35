"""Recordings of flights, as plain data. Nothing in this package imports the world."""
