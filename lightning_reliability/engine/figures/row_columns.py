"""The table of a measurement, in the form that `Evaluation.rows` gives."""

from __future__ import annotations

import numpy as np

from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.table import Table


def row_columns(table: Table, census: Census) -> dict[str, np.ndarray]:
    """In the order of the loaders and of each one's data set, or else in the order of arrival."""
    in_census = np.searchsorted(census.keys, table.key)
    order = np.lexsort(
        (census.arrivals[in_census], census.indices[in_census], census.sources[in_census])
    )
    table = table[order]
    in_census = in_census[order]
    columns = {"index": census.indices[in_census]}
    if any(name is not None for name in census.names):
        columns["group"] = np.array(census.names, dtype=object)[table.group]
    if not np.isnan(table.label).all():
        columns["label"] = np.nan_to_num(table.label, nan=-1).astype(int)
    return columns | {
        "measured": table.measured,
        "clean_failure": table.clean_fails,
        "failures": table.failures.astype(int),
        "draws": table.draws.astype(int),
        "log10_p": table.log10_p,
        "log10_lower": table.lower,
        "log10_upper": table.upper,
    }
