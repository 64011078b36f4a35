"""Scenarios: what is flown, under which conditions, and the files that say so."""
