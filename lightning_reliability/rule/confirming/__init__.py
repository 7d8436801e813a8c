"""Test whether the measured rule of failure is the one by which the user's own step counts.

A proof shows only that we get the step's outputs. The step may still judge them in a way that was
not seen, for instance in NumPy. So the whole step is run on inputs that we choose, and its counts
are held against our rule.

`checking.py` is the way in, and `outcomes.py` words what the user is told. The tests are in
`counts.py` and, for detectors, in `boxes.py`. They use the `Trial` of `trial.py`, the inputs at the
edge of failure of `boundary.py`, and the relabelled rows of `labels.py`.

A rule that could not be tested is assumed. `hooks.py`, `clean_rows.py` and `rebuilt_text.py` each
look for one sign that it is wrong, and `under_noise.py` tests it on a whole set.
"""
