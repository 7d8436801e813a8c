"""Follow a batch through a step, to learn which modules it reaches and where it is judged.

`watch.py` is the way in. It runs the step under the `Tracer` of `tracer.py`, which fills in the
`Trace` of `trace.py`. The tracer gives each tensor an `Origin` (`origin.py`), carries it through
every torch function (`operations.py`), and notes where outputs meet targets (`verdict.py`).
`reach.py` finds what else the step could change, so that a replay can put that back.
"""
