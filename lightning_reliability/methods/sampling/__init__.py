"""What the sampling methods share: kernels, weights, levels, and the outcome with its doubts."""
