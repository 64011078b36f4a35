"""The policies that FF-MPCC is compared with: `pmm_nmpc`, which is the paper's baseline, and `geometric`."""
