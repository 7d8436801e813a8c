"""Data frames and scikit-learn's models, which are converted before anything is measured.

`arguments.py` turns the user's tables into tensors. It has `predictors.py` wrap each model as a
function of those, and `labels.py` number the labels. `refusals.py` tries the noise on the model.
The `TableEncoding` of `encoding.py` turns results back.
"""
