"""The physics of a step: `air` sets the wind and the downwash at each drone, and `motion` moves the drones."""
