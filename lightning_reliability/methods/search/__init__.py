"""Searches for the design point, which is the likeliest failure."""
