"""Learning: environments with a policy underneath, training, and the networks that come of it."""
