"""Leave the user's model, and the global generators, exactly as they were found."""
