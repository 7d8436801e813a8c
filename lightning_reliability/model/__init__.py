"""Turns a model, its inputs and a noise into the `Problem` that estimators work on.

A `Problem` (`problem.py`) maps latents to noisy inputs, and then goes through three parts.

1. The `Runner` (`runner.py`) calls a `PerturbedModel` (`perturbed.py`, `perturbed_text.py`), which
   is the user's model as a function of the one tensor that gets the noise.
2. The `Scorer` (`scorer.py`) turns the outputs into finite scores. Inputs that fail by one
   wrong pixel or token get another score for their estimates (`elements.py`).
3. The `Ledger` (`ledger.py`) counts the calls, and keeps some of the failures (`failures.py`).

`preparation.py` builds it from the caller's `Context` (`context.py`). On the way, `outputs.py` fits
the score to the outputs without noise, `memory.py` sizes the batches, and `assumptions.py` tests
the model. Before and after an estimate, `steadiness.py` looks for randomness that shows only now
and then. All of this runs inside a `Guard` from `state/`, which leaves the model as it was found.
"""
