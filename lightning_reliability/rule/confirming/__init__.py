"""Hold the rule of failure against what the step and its hooks count."""
