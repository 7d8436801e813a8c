"""Find, prove and confirm what is called and what fails, for every way of measuring."""
