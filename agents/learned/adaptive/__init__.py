"""`ffmpcc_adaptive`: FF-MPCC, with a learned map from what a drone knows to the settings of its problem."""
