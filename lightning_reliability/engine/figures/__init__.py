"""The figures of the panel and of the whole validation set, all from one `Table`.

`prediction.py` predicts each row's p, and `assisted.py` corrects the mean of those predictions by
the rows that were estimated. `error_rate.py` joins that with the plain draws. `set_figures.py`
makes the figures agree with each other, and `summaries.py` collects them for the history.
"""
