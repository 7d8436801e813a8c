"""A verdict on a trained model in one call."""
