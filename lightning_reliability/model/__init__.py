"""Turns a model, its inputs and a noise into the `Problem` that estimators work on."""
