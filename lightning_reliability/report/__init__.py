"""The history, its file, TensorBoard and plots."""
