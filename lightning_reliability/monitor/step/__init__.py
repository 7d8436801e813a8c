"""Find out what the validation step runs, so that the monitor measures that and nothing else."""
