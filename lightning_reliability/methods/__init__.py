"""The machinery of the estimators: the default's methods, and what all of them share."""
