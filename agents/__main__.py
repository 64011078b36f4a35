"""`python -m ffmpcc_agents` is the `ffmpcc` command."""

from .cli import main

main()
