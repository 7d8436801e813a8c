"""Methods that use only the order of the scores, and fit any budget."""
