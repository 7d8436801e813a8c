"""Run the user's step again on our own inputs, without any of its side effects.

`callers.py` runs it as far as its verdict, to get the outputs that are scored. `whole.py` runs it
to its end, to read what it counts, and `kept.py` finds the part of that which stays in the module.
`muting.py` keeps loggers, other ranks and optimisers from noticing either.
"""
