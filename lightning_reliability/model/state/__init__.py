"""Leave the user's model, and the global generators, exactly as they were found.

Whatever runs the model does so inside a `Guard`, with a list of safeguards from `safeguards.py`.
They save two sorts of state. A `Setting` is read and written whole. The `Contents` of a model are
each layer's `LayerState`, its `Weights`, and the `NestedState` in its containers and helpers.
"""
