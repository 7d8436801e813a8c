"""How the calls of one noise are spent, by one model or by two on the same rows and draws.

The survey comes first, then more plain draws, the panel, the weakest inputs, and the rows on which
the reliable share rests.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.figures import allocation
from lightning_reliability.engine.figures.sample import columns_of
from lightning_reliability.engine.inputs.budget import (
    WITH_SCALES,
    Occasion,
    SurveyCosts,
    calls_for_panel,
    panel_calls,
)
from lightning_reliability.engine.knowledge import Knowledge
from lightning_reliability.engine.pairing import share_rows, suspects
from lightning_reliability.engine.run import Run

# Beyond the panel: the estimates for each input of it, and the fewest.
_MORE_ESTIMATES, _FEWEST_MORE = 0.45, 5
# Where draws fail, the share of the calls left that goes to more of them. An evaluation decides by
# the error rate, so there they come before the panel. Without a budget, the calls for each row.
_DRAWS_BEFORE, _DRAWS_AFTER, _CALLS_A_ROW = 0.35, 0.6, 10
# Where failures are rare, the last draws leave a little for the rows that they may break.
_LAST_DRAWS = 0.9
# The share of the calls with which the leading rows are sketched again, and the most such rows.
_FOR_RANKING, _MOST_RANKED = 0.08, 256
# An input that fails often is estimated in so many calls.
_CALLS_WHEN_COMMON = 220
# To settle a side of `p_critical`: the floor as a share of it, and the most calls an input.
_BELOW_CRITICAL, _SETTLING_CALLS = 0.1, 680
# Of the calls for that, the share that is kept for a second try.
_SECOND_TRY = 0.2
# The share of an evaluation's explicit budget with which each row's first draw comes first.
_REACH = 0.7


class Plan(NamedTuple):
    """Of one budget.

    Attributes:
        draws: The share of the calls after the survey that goes to more draws before the panel.
        panel: The share of the rest that full estimates may count on.
    """

    sketched: int
    surveyed: int
    draws: float
    panel: float


def plan(
    run: Run, each: int, budget: int | None, costs: SurveyCosts, rows: int, streamed: int
) -> Plan:
    """For so many held `rows`, after the calls that were `streamed`. An estimate takes `each`."""
    policy, evaluates = run.policy, run.policy.occasion is Occasion.EVALUATION
    reach = math.inf if policy.reaches_every_row or streamed else _REACH * evaluates
    own = budget if budget is None or policy.reaches_every_row else budget - streamed
    sketched, surveyed = costs.sizes(own, rows, reach)
    if not evaluates or rows <= (run.settings.panel_size or rows):
        return Plan(sketched, surveyed, 0.0, 1.0)
    if budget is None or budget >= 2 * each * run.settings.panel_size:
        return Plan(sketched, surveyed, _DRAWS_BEFORE, 1.0)
    # A panel whose size the user chose comes before more draws.
    left = _after_survey(run, budget, costs, Plan(sketched, surveyed, 0.0, 1.0), streamed)
    spare = 1 - calls_for_panel(run.settings.panel_size, each) / max(left, 1)
    if run.settings.num_inputs != "auto" and spare >= 0:
        return Plan(sketched, surveyed, min(spare, _DRAWS_BEFORE), 1.0)
    # The whole panel is out of reach, so what a gate goes by comes first: the error rate, and under
    # a costly method the side of `p_critical`, which takes far fewer calls than p itself.
    if each > _SETTLING_CALLS:
        return Plan(sketched // 2, surveyed, _DRAWS_BEFORE / 2, 0.4)
    return Plan(sketched // 2, surveyed, 1 - _DRAWS_BEFORE, 1.0)


def planned_calls(
    run: Run, each: int, budget: int, costs: SurveyCosts, rows: int, streamed: int
) -> float:
    """What a budget leaves for full estimates of the panel and of the weakest inputs."""
    own = plan(run, each, budget, costs, rows, streamed)
    return _after_survey(run, budget, costs, own, streamed) * (1 - own.draws) * own.panel


def _after_survey(run: Run, budget: int, costs: SurveyCosts, plan: Plan, streamed: int) -> float:
    beside = costs.look * plan.surveyed if run.policy.reaches_every_row else -streamed
    return budget + beside - costs.total(plan.sketched, plan.surveyed)


def spend(
    models: Sequence[Knowledge], calls: int | None, on_calls: Callable[[int], object] | None
) -> None:
    """The first calls pay for the survey and the panel, and later ones only refine."""
    start, first, begins = time.perf_counter(), models[0], not models[0].rounds
    evaluates = first.run.policy.occasion is Occasion.EVALUATION
    for each in models:
        each.worker = replace(each.worker, on_calls=on_calls)
        each.budget = None if calls is None else calls + each.spent * (not begins)
        each.rounds += 1
    plans = [_plan_of(each) for each in models]
    for each, own in zip(models, plans, strict=True) if begins else ():
        _survey(each, own)
    if surveyed := all(each.sketches for each in models):
        share_rows(models)
        if plans[0].draws and any(_has_hits(each, plans[0]) for each in models):
            _draw(models, plans[0].draws)
        for each in models:
            _rank(each)
    # A monitor runs often, so there the weakest inputs share the panel's passes. An evaluation
    # first sees what the panel leaves, and critical scales are the panel's alone.
    together = surveyed and begins and not evaluates and not first.run.settings.critical_scale
    if together:
        _estimate_together(first, plans[0])
    for each in models if begins and not together else ():
        each.estimate_panel(_panel_calls(each, plans[0]))
    if surveyed:
        common = any(allocation.failures_are_common(each.sample) for each in models)
        shared = suspects(models)
        if not together and not evaluates:
            _draw_beyond_the_panel(first, 0)
        for each in models:
            if not together:
                each.estimate(*_more_rows(each, shared, plans[0], each.left))
            _settle(each)
        # Once a draw has broken a row, more of them still narrow the error rate.
        broken = any(x.sample.hits[~x.sample.clean_fails].any() for x in models)
        if calls is not None and evaluates and (common or broken or first.run.policy.is_explicit):
            _draw(models, 1.0 if common else _LAST_DRAWS)
            for each in () if common else models:
                _follow_up(each)
    seconds = max(first.run.runtime.gather(time.perf_counter() - start))
    for each in models:
        each.seconds += seconds / len(models)


def plain_pass(own: Knowledge, calls: int | None, on_calls: Callable[[int], object] | None) -> None:
    """An evaluation begins with each row's clean call and first draw, under every noise."""
    start, own.budget, own.worker = (
        time.perf_counter(),
        calls,
        replace(own.worker, on_calls=on_calls),
    )
    if (plan := _plan_of(own)).surveyed >= len(own.selection.panel) or own.run.unscored:
        own.first_draws(_sketched(own, plan), plan.surveyed)
    own.seconds += max(own.run.runtime.gather(time.perf_counter() - start))


def _plan_of(own: Knowledge) -> Plan:
    rows = own.selection.order if own.run.settings.survey else []
    return plan(own.run, own.each, own.budget, own.costs, len(rows), own.streamed)


def _survey(own: Knowledge, plan: Plan) -> None:
    """A budget that cannot look at the whole panel goes to that alone."""
    panel = len(own.selection.panel)
    if 0 < panel <= plan.surveyed:
        own.survey(_sketched(own, plan), plan.surveyed)
    if own.budget is not None and own.run.policy.reaches_every_row:
        # Each row's first draw is paid beside the cap, and so is the search for those at fault.
        own.budget += own.streamed + own.first.calls


def _sketched(own: Knowledge, plan: Plan) -> int:
    """Where the panel is all, there is no other input to guess at."""
    return plan.sketched * (plan.surveyed > len(own.selection.panel) and not own.run.unscored)


def _has_hits(own: Knowledge, plan: Plan) -> bool:
    """Even one would set the upper end, so it is worth more draws unless the calls are short."""
    hit = own.sample.hits[~own.sample.clean_fails].any() and plan.draws <= _DRAWS_BEFORE
    return bool(hit or allocation.failures_are_common(own.sample)) and len(own.sample) > len(
        own.selection.panel
    )


def _follow_up(own: Knowledge) -> None:
    """A row that a draw broke stands for itself, and its estimate says if that was chance."""
    sample, left = own.sample, own.left or 0
    rows = np.flatnonzero(
        (sample.hits > 0) & ~sample.clean_fails & sample.in_memory & ~sample.estimated
    )
    rows = rows[np.argsort(-sample.plain_rate[rows], kind="stable")][: left // own.each]
    sample.stratum[rows] = 0
    own.estimate(rows.tolist(), left)


def _draw(models: Sequence[Knowledge], share: float) -> None:
    first, keys = models[0], models[0].sample.key
    spread, able = np.zeros(len(keys)), np.ones(len(keys), dtype=bool)
    for each in models:
        _, ours, theirs = np.intersect1d(keys, each.sample.key, True, return_indices=True)
        spread[ours] = np.maximum(spread[ours], allocation.spreads(each.sample)[theirs])
        able &= np.isin(keys, each.sample.key[each.sample.redrawable & ~each.failed])
    setup = first.costs.look - 1
    lefts = [each.left for each in models if each.left is not None]
    calls = share * min(lefts) if lefts else _CALLS_A_ROW * len(first.examples)
    # A few rows share their set-up less well than the survey did.
    counts = allocation.more_draws(
        replace(first.sample, redrawable=able), spread, 0.98 * calls, setup
    )
    for each in models if counts.any() else ():
        each.draw(dict(zip(keys[counts > 0].tolist(), counts[counts > 0].tolist(), strict=True)))


def _rank(own: Knowledge) -> None:
    """Sketch the leading rows again, and then the leading half of those, until few are left.

    These draws depend on earlier ones of the same rows, so the error rate does not count them.
    """
    sample, guessed = own.sample, sum(not math.isnan(each.log10_p) for each in own.sketches)
    exact = guessed + len(own.faults) >= len(sample) and own.run.seen[own.noise].method.gradients
    if exact or not guessed or allocation.failures_are_common(sample):
        return
    cost = own.costs.sketch
    calls = math.inf if own.left is None else _FOR_RANKING * own.left
    rows, weight = allocation.leading(sample, int(min(_MOST_RANKED, calls / cost / 2))), 1
    while len(rows) > allocation.MOST_WEAKEST:
        found = own.look(sample.key[rows].tolist(), calls, None).sketches
        at, weight = sample.rows_of(list(found)), weight + 1
        sample.guess[at] += (columns_of(list(found.values()))[:, 0] - sample.guess[at]) / weight
        rows = rows[np.argsort(-sample.weakness[rows], kind="stable")[: len(rows) // 2]]


def _panel_calls(own: Knowledge, plan: Plan) -> int | None:
    panel, wanted = (
        own.selection.panel,
        own.each * (WITH_SCALES if own.run.settings.critical_scale else 1),
    )
    if own.left and plan.panel < 1:
        return min(own.left, wanted * len(panel))
    return own.left and panel_calls(own.left, len(panel), wanted, len(own.examples) > len(panel))


def _draw_beyond_the_panel(own: Knowledge, reserved: int) -> None:
    if allocation.failures_are_common(own.sample) and len(own.sample) > len(own.selection.panel):
        _draw([own], _DRAWS_AFTER * (1 - reserved / (own.left or 1)))


def _estimate_together(own: Knowledge, plan: Plan) -> None:
    panel = _panel_calls(own, plan)
    _draw_beyond_the_panel(own, panel or 0)
    rows, _ = _more_rows(own, [], plan, own.left and own.left - (panel or 0))
    own.estimate_panel(own.left, rows)


def _more_rows(
    own: Knowledge, shared: list[int], plan: Plan, calls: int | None
) -> tuple[list[int], int | None]:
    """Common inputs, those `shared` with another model and the weakest, and their calls."""
    evaluates, panel = own.run.policy.occasion is Occasion.EVALUATION, len(own.selection.panel)
    taken = own.sample.estimated | np.isin(own.sample.content, own.sample.content[:panel])
    count = max(
        _FEWEST_MORE,
        math.ceil(_MORE_ESTIMATES * len(own.selection.panel)),
        allocation.MOST_WEAKEST * evaluates,
    )
    # The panel holds each input once, however common it is.
    common = allocation.common_inputs(
        own.sample[np.arange(len(own.examples))], 0.5 / len(own.selection.panel)
    )
    first = [at for at in (*common, *own.sample.rows_of(shared).tolist()) if not taken[at]]
    if calls is not None:
        unsettled = len(_unsettled(own)) if own.sample.estimated.any() else 0
        calls -= min(unsettled * min(own.each, _SETTLING_CALLS), int(calls * (1 - plan.panel / 2)))
        first, top = first[: calls // own.each // 2], 0
        if allocation.failures_are_common(own.sample):
            top = min(
                count,
                allocation.MOST_WEAKEST,
                (calls - len(first) * own.each) // min(own.each, _CALLS_WHEN_COMMON),
            )
        count = min(count, max(top, calls // own.each - len(first)))
    groups = own.selection.census.coverage(own.sample.key).group
    return [*first, *allocation.more_estimates(own.sample, count, groups, taken)], calls


def _settle(own: Knowledge) -> None:
    """Find on which side of `p_critical` the rows lie that the reliable share rests on."""
    settling = min(own.each, _SETTLING_CALLS)
    rows, floor = (
        _unsettled(own),
        max(_BELOW_CRITICAL * own.run.settings.p_critical, own.simulation.p_min),
    )
    if own.left is not None and (count := int((1 - _SECOND_TRY) * own.left) // settling) < len(
        rows
    ):
        rows = _evenly_spread(own, count)
    for _ in range(2):
        rows = rows[: own.left and own.left // settling]
        own.estimate(rows, own.left and min(own.left, settling * len(rows)), floor)
        decided = own.part().settled.sound
        rows = [at for at in rows if not decided[at]]


def _unsettled(own: Knowledge) -> list[int]:
    """The first rows in the order of choice that are not known to lie on a side of `p_critical`."""
    wanted = max(len(own.selection.panel), own.run.settings.panel_size or 0) * own.rounds
    surveyed, part = {each.key for each in own.examples}, own.part()
    rows = own.sample.rows_of([x.key for x in own.selection.order[:wanted] if x.key in surveyed])
    return rows[~part.settled.sound[rows] & ~part.failed[rows]].tolist()


def _evenly_spread(own: Knowledge, count: int) -> list[int]:
    """Over the order of the guesses, where each then stands for as many rows."""
    part, surveyed = own.part(), slice(len(own.examples))
    rows = np.flatnonzero((~part.settled.sound & ~part.failed)[surveyed])
    rows = rows[np.argsort(own.sample.weakness[rows], kind="stable")]
    return np.unique(
        rows[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(int)]
    ).tolist()
