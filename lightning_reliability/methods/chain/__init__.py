"""Long Markov chains, pulled to the failure boundary and back, for rough networks."""
