"""Accuracy and speed on networks that the benchmark trains itself. Run `make benchmark`."""
