"""What is called on a batch and how it is scored, and the proof that this is right."""
