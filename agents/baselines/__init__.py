"""The policies that FF-MPCC is compared with."""
