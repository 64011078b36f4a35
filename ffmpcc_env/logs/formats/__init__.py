"""Readers of flight logs: text tables, motion-capture exports and GPX. Start at `read_log` in `reader`."""
