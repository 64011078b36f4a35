"""What a policy is: the base of those that fly a batch, and teams of policies for one drone."""
