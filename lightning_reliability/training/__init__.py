"""Train on noise that is tilted toward failure."""
