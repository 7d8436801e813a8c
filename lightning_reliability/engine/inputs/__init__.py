"""Which inputs are measured, and at what cost."""
