"""Estimate how likely a language model's sampled completion is to fail.

The model gives the exact chance of every next token. So completions are grown as trees
(`trees.py`), which branch toward failure and carry exact weights. Where they should branch is
learnt in a few short rounds (`estimate.py`), by one of two guides (`guides.py`).

- `toward_text.py` serves `Says`. At each step it adds up the chance of all tokens that complete a
  text, as `matcher.py` finds them from the bytes of `spelling.py`.
  It remembers the likeliest failures (`finds.py`), and the turns yet to be tried (`turns.py`).
- `toward_score.py` serves any other score, which judges completions as they grow.

One narrow tree is enough to rank a prompt among others (`sketch.py`).
"""
