"""A language model under `Sampling`.

`prompts.py` reads the prompts of a batch, and `language_model.py` finds the model and checks them
against it. A `Decoder` (`decoder.py`) then takes completions forward token by token, with the
model's cache. `perturbed.py` makes a `PerturbedModel` of all that, which samples plainly.
"""
