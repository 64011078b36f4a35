"""Reports: one HTML file that works offline, for flights or for a benchmark."""
