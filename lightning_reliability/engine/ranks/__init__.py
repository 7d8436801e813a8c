"""The work of one rank, and what keeps the ranks together."""
