"""Networks as policies, and the views in which a policy flies underneath a learner."""
