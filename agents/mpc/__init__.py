"""Model predictive control: FF-MPCC, and what it shares with the tracking baseline."""
