"""What the user sees of a run: keys, notices, progress and files."""
