"""A verdict on a trained model in one call, without a `Trainer` of the user's own."""
