"""Follow a batch through a step, to its calls and its verdicts."""
