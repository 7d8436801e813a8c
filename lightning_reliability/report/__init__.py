"""The history and its files, what the loggers get, the plots, and the HTML report."""
