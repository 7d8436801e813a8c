"""The Lightning callback and its parts.

Lightning's hooks arrive in `callback.py`, and are handed down to parts with ever shorter lives.

1. The `ReliabilityMonitor` outlasts its trainers. It keeps the history, and a `Reporter`
   (`reporter.py`) that writes to the loggers and the files.
2. Its `Validations` (`validations.py`) last for one call of `fit`, `validate` or `test`. They hold
   the engine's `Run`, and have each loop's `Measurement` estimated.
3. A `LoopFollower` (`following.py`) lasts for one loop. It has `rule/` settle what the step
   measures, and offers the rows of each batch to the measurement.

`loaders.py` chooses the loaders and finds their parts of a batch, and `samplers.py` finds which
rows they repeat, drop or favour. `trainer_access.py` reads and patches the trainer's internals.
"""
