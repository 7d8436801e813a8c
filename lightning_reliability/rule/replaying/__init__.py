"""Run a step again on other inputs, unheard and without a trace."""
