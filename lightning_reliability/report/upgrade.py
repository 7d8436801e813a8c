"""Bring the records and summaries of earlier releases into today's form, once, as they load.

Every loader calls these: of a history file, of a checkpoint, and of a pickle. Each function leaves
what is current as it is. A figure that a release did not measure goes among a summary's
`stand_ins`, so that it is never saved, logged or returned as a measured one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lightning_reliability.report.record import OUT_OF_BUDGET, Record

# Up to release 0.4 a monitor advised `max_calls`, although its option is `budget`. This is the
# text that it stored, which must not follow any change to today's.
_FORMER_OUT_OF_BUDGET = "ran out of calls; raise max_calls"


def upgraded_record(record: Record) -> Record:
    """Return a stored record with its reason in today's words."""
    if record.reason == _FORMER_OUT_OF_BUDGET:
        return record._replace(reason=OUT_OF_BUDGET)
    return record


def upgraded_summary_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a stored summary, with stand-ins for the figures that version 2 lacks.

    The panel's median stands in for the set's, and the error rate's band reaches from zero to it.
    """
    figures = fields["figures"]
    substitutes = {
        "population_error_rate_lower": 0.0,
        "population_error_rate_upper": figures["population_error_rate"],
    }
    if "median_log10_p" in figures:
        substitutes["population_median_log10_p"] = figures["median_log10_p"]
    stand_ins = {name: value for name, value in substitutes.items() if name not in figures}
    return {**fields, "stand_ins": stand_ins}
