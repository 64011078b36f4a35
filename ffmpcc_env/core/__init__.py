"""Building blocks for all other layers: records, the state layout, geometry, random numbers, ragged arrays, threads."""
