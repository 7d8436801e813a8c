"""Train on noise that is tilted toward failure.

`tilting.py` makes one tilted batch, against a score from `row_scores.py`. `shifting.py` does so for
each batch of a fit, which `callback.py` hands to the training step. `effect.py` watches the result.
"""
