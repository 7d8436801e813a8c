"""Long Markov chains, pulled to the failure boundary and back, for rough networks.

`plan.py` runs the method. `rivals.py` chooses the modes that each chain follows, `passes.py` takes
a chain out and back in the steps of `spring.py`, and `estimate.py` turns its work into ln p.
"""
