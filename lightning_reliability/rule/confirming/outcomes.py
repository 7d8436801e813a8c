"""Build the outcomes of a check, and word them for the "Check:" line of `describe()`.

Each text starts with "confirmed", "contradicted", "as you gave it" or "assumed", which the manual
defines. It then says what was or was not tested, and what the user can do. The line before it
states the rule of failure, and `describe()` adds the last full stop.
"""

from __future__ import annotations

from lightning_reliability.engine.calls.measured import Check, Standing
from lightning_reliability.rule.replaying.whole import is_handed_on

REMEDY = "Say what fails with `score=`, and if need be what is scored with `forward=`."


def confirmed_by(count: str, warnings: tuple[str, ...] = ()) -> Check:
    """Return the check of a rule with which this count of the step has agreed."""
    text = f"confirmed by {_in_full(count)}, which agreed with this rule of failure in a test"
    return Check(Standing.CONFIRMED, text, warnings=warnings)


def contradicted_by(count: str, contradiction: str, warnings: tuple[str, ...] = ()) -> Check:
    """Return the check of an inferred rule that differs from that of a count.

    Args:
        contradiction: The user is warned of it, and a gate gives it as its reason to refuse.
    """
    text = (
        f"contradicted by {_in_full(count)}, which counts by another rule. No gate passes until "
        "you say what fails with `score=`"
    )
    return Check(Standing.CONTRADICTED, text, contradiction, warnings)


def as_given_despite(count: str, warnings: tuple[str, ...] = ()) -> Check:
    """Return the check of a rule that the user has given, and that differs from that of a count."""
    text = (
        f"as you gave it. The step's {count} counts by another rule, so it need not agree with "
        "these figures"
    )
    return Check(Standing.GIVEN, text, warnings=warnings)


def assumed(reason: str, advice: str | None = None, warnings: tuple[str, ...] = ()) -> Check:
    """Return the check of a rule that could not be tested.

    Args:
        reason: It completes "This rule of failure was not tested against your step, because".
        advice: A sentence that says what the user can do, without its full stop.
    """
    text = f"assumed. This rule of failure was not tested against your step, because {reason}"
    if advice is not None:
        text += f". {advice}"
    return Check(Standing.ASSUMED, text, warnings=warnings)


def _in_full(count: str) -> str:
    """Return the name of a value for a sentence that has not spoken of the step."""
    return f"the step's {count}" if is_handed_on(count) else count
