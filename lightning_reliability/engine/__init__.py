"""Measure a model on a whole set. Nothing here knows Lightning.

Three words are used throughout. A *call* is one row through the model, forward or backward, and
budgets count those. (A `MeasuredCall` is another thing: what is called, and by which rule it
fails.) A *round* is one plain draw of the noise for each row that is drawn from. A *sketch* is a
rough guess of how far a row is from failing, from two draws and their gradients.

A `Run` (`run.py`) lasts for a fit or an evaluation. Each validation in it is one `Measurement`
(`measurement.py`), which goes through these steps.

1. The `Intake` (`intake.py`) is offered the rows, batch by batch. If more of them need draws than
   fit in memory, the `Stream` (`stream.py`) gives them their rounds as they pass.
2. The ranks agree on a `Selection` (`inputs/selection.py`). Its *census* lists every labelled row
   by key and group, without its values. Its *survey* is the random sample of rows that stay in
   memory. Its *panel* is the few distinct inputs among those that always get a full estimate.
3. A `Plan` (`plan.py`) divides the budget into rounds, sketches and estimates. `prices.py` goes the
   other way, from the work to the `budget` that a message suggests.
4. For each noise, a `Subject` (`subject.py`) holds the model, the rows, the plan and the limit of
   calls. It goes through the three stages of `stages.py`. *Draw* gives the rows their rounds.
   *Guess* ranks them, by their draws or by sketches. *Estimate* runs the estimator on the panel
   and on the rows that seem weakest.
5. The stages return an `Estimated`, whose `Table` (`table.py`) says what is known of each row.
6. `result.py` turns that into a `Result`, with the help of `figures/`. It holds no part of the
   model, and is what the monitor logs and what an `Evaluation` is made of.

The estimator is entered in `ranks/estimating.py`, where `estimate_share` has `Simulation.run_with`
called for each group of a rank's inputs. The draws and the sketches are made in `ranks/survey.py`,
and need no estimator.

Two models that are compared go through the stages together. Each keeps a `DrawLog` (`draw_log.py`),
`paired_rows.py` tests those draws row by row, and `pairing.py` turns the two `Estimated` into a
`ModelDifference`.
"""
