"""The figures of the panel and of the whole validation set."""
