"""The three stages under one noise, for one model or for two on the same rows and draws.

1. Draw: as many rows as the budget reaches get a clean call and the same rounds of plain draws.
2. Guess: each gets a rough reliability index, from its draws or from a sketch of a few calls.
3. Estimate: the panel and the weakest rows get full estimates. Each rank takes a share of them,
   and runs the estimator once for each group of its inputs that can share model calls.

The two public functions take one subject, or two that share a plan.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lightning_reliability.engine.choice import (
    MOST_CHOSEN,
    MOST_WEAKEST,
    Choice,
    choose,
    seemingly_regressed,
    wanted_keys,
    weakest_rows,
)
from lightning_reliability.engine.counted import joined_with_the_counts
from lightning_reliability.engine.figures.error_rate import COMMON_FAILURES, changed_draws
from lightning_reliability.engine.inputs.budget import SCALES_COST_FACTOR
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kinds.base import Boxes
from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.paired_rows import PairedRows
from lightning_reliability.engine.ranks.estimating import (
    RankResults,
    Transcripts,
    estimate_share,
    join_ranks,
)
from lightning_reliability.engine.subject import Subject
from lightning_reliability.engine.table import Table
from lightning_reliability.engine.tally import Fault
from lightning_reliability.estimate import Estimate

# Where not all rows are sketched, up to this share of the sketches goes to the weakest others.
_SKETCHES_FOR_THE_WEAKEST = 0.25
# More rows are estimated only while each gets this multiple of its fewest calls.
_COMFORT = 4 / 3


@dataclass(frozen=True)
class Estimated:
    """All that the three stages have found of one subject. It is the same on every rank.

    Attributes:
        faults: Why rows could not be drawn from, by key.
        examples: The inputs that have an `estimate`, the panel first.
        scales: The critical scales of those inputs, if they were sought.
        calls: All calls under this noise, over all ranks.
        paired: In a comparison, both models' rows as they were before the estimates.
    """

    subject: Subject
    table: Table
    faults: dict[int, Fault]
    examples: list[Example]
    estimate: Estimate
    scales: Tensor
    boxes: Boxes
    transcripts: Transcripts
    calls: int
    paired: PairedRows | None


def draw_the_rounds(subjects: Sequence[Subject]) -> tuple[list[Table], bool]:
    """Make the rounds after the first. Return the tables, and whether failures are common."""
    run = subjects[0].run
    plan = subjects[0].plan
    for subject in subjects:
        subject.draw(range(1, plan.first_rounds))
    tables = [subject.table() for subject in subjects]

    # The one decision: more rounds if they would see many failures, and else more estimates.
    changes_a_round = max(map(changed_draws, tables)) / max(plan.first_rounds, 1)
    failures_are_common = changes_a_round * plan.rounds >= COMMON_FAILURES
    # Only rounds narrow the interval of a metric, which a larger budget must be able to do.
    metrics_need_rounds = bool(run.settings.metrics) and run.policy.is_explicit
    if (failures_are_common or metrics_need_rounds) and plan.rounds > plan.first_rounds:
        for subject in subjects:
            subject.draw(range(plan.first_rounds, plan.rounds))
        tables = [subject.table() for subject in subjects]
    return tables, failures_are_common


def guess_and_estimate(
    subjects: Sequence[Subject], tables: Sequence[Table], failures_are_common: bool
) -> list[Estimated]:
    """Guess at every row, and then estimate the panel and the rows that seem weakest."""
    at_hand = [
        table.holds(subject.keys_at_hand()) for subject, table in zip(subjects, tables, strict=True)
    ]
    tables = list(map(_with_guesses, subjects, tables, at_hand))

    paired = PairedRows.of(subjects, tables) if len(subjects) > 1 else None
    regressed = [] if paired is None else _suspects(paired, tables, at_hand)
    wanted = wanted_keys(tables, at_hand, regressed, failures_are_common)
    affordable = min(map(_affordable_estimates, subjects))
    return [
        _estimated(subject, table, choose(table, is_at_hand, wanted, affordable), paired)
        for subject, table, is_at_hand in zip(subjects, tables, at_hand, strict=True)
    ]


def _suspects(
    paired: PairedRows, tables: Sequence[Table], at_hand: Sequence[np.ndarray]
) -> list[int]:
    """Return the keys of rows that seem to have regressed, though their draws do not show it."""
    is_open = paired.measured & (paired.directions_by_plain_calls() == 0)
    for table, is_at_hand in zip(tables, at_hand, strict=True):
        is_open &= paired.baseline.holds(table.key[is_at_hand])
    return seemingly_regressed(paired.baseline[is_open], paired.candidate[is_open])


def _with_guesses(subject: Subject, table: Table, at_hand: np.ndarray) -> Table:
    """Settle the random sample whose guesses assist the figures, and sketch it if that can be done.

    A sketch is on another scale than a guess from draws, so the sample keeps to one kind.
    """
    selection = subject.selection
    panel_size = len(selection.panel)
    sample = keys_of(selection.panel_first)
    sample = sample[np.isin(sample, table.key)]

    sketches: dict[int, float] = {}
    planned = subject.plan.sketches
    # Where the panel is all, there is no other row to guess at.
    if subject.surveyor.sketcher is not None and panel_size < min(planned, len(table)):
        for_the_weakest = 0
        if planned < len(table):
            share = int(_SKETCHES_FOR_THE_WEAKEST * (planned - panel_size))
            # Guesses from draws are rough, so twice as many are sketched as can be estimated.
            for_the_weakest = min(2 * MOST_CHOSEN, share)
        sample = sample[: planned - for_the_weakest]
        weakest = table.key[weakest_rows(table, at_hand & ~table.holds(sample), for_the_weakest)]
        sketches = _sketches(subject, table, np.concatenate([sample, weakest]))

    guess_weight = np.zeros(len(table))
    rows = table.rows_of(sample)
    guess_weight[rows] = selection.census.weights(sample, table.sampled[rows])
    return table.with_sketches(sketches, guess_weight)


def _sketches(subject: Subject, table: Table, keys: np.ndarray) -> dict[int, float]:
    """Sketch the rows with these keys, each on the rank that has it. Return the guesses by key."""
    by_key = subject.rows.by_key
    sound_keys = keys[~table.faulty[table.rows_of(keys)]].tolist()
    examples = [by_key[key] for key in sound_keys if key in by_key]
    on_this_rank = subject.surveyor.sketch(examples, subject.calls_left_for(len(examples)))
    of_each_rank = subject.run.runtime.gather(on_this_rank)
    return {key: guess for guesses in of_each_rank for key, guess in guesses.items()}


def _affordable_estimates(subject: Subject) -> float:
    """Return how many estimates the calls that are left pay for, with those of the panel."""
    run = subject.run
    calls_left = subject.calls_left()
    if math.isinf(calls_left):
        # Without a limit, the cost keeps in proportion to the panel.
        panel_size = len(subject.selection.panel)
        return panel_size + max(panel_size, MOST_WEAKEST) // 2
    calls_an_estimate = run.policy.calls_an_estimate(run.dry_runs[subject.noise].method)
    if run.settings.critical_scale:
        calls_an_estimate *= SCALES_COST_FACTOR
    return calls_left // (_COMFORT * calls_an_estimate)


def _estimated(
    subject: Subject, table: Table, choice: Choice, paired: PairedRows | None
) -> Estimated:
    """Estimate the chosen rows, each rank its share, and join the results of all ranks."""
    run = subject.run
    examples = _distinct_inputs(subject, table, choice)
    of_each_rank = run.runtime.gather(_estimate_on_this_rank(subject, examples))
    faults = subject.faults()
    p_min = run.settings.simulations[subject.noise].p_min
    estimate, scales = join_ranks(of_each_rank, examples, p_min, run.policy.terms, faults)
    estimate = joined_with_the_counts(estimate, table, table.rows_of(keys_of(examples)))

    boxes: Boxes = {}
    transcripts: Transcripts = {}
    for results in of_each_rank:
        boxes |= results.boxes
        transcripts |= results.transcripts
    return Estimated(
        subject=subject,
        table=table.with_estimates(examples, estimate, choice.sampled, choice.chosen),
        faults=faults,
        examples=examples,
        estimate=estimate,
        scales=scales,
        boxes=boxes,
        transcripts=transcripts,
        calls=subject.calls() + sum(results.calls for results in of_each_rank),
        paired=paired,
    )


def _distinct_inputs(subject: Subject, table: Table, choice: Choice) -> list[Example]:
    """Return the panel and then the other chosen rows, on every rank and with no input twice."""
    beyond_the_panel = table.key[(choice.sampled | choice.chosen) & ~table.sampled].tolist()
    by_content = {example.content: example for example in subject.selection.panel}
    for example in fetched(subject.run.runtime, subject.rows.by_key, beyond_the_panel):
        by_content.setdefault(example.content, example)
    return list(by_content.values())


def _estimate_on_this_rank(subject: Subject, examples: list[Example]) -> RankResults:
    """Estimate this rank's part of the examples, with the same part of the calls that are left.

    The warm starts and the causes of failure stay on this rank. The rest is returned.
    """
    run = subject.run
    settings = run.settings
    tally = subject.tally
    on_this_rank = subject.worker.share_of_this_rank(examples)
    calls_left = subject.calls_left()
    budget = None
    if math.isfinite(calls_left):
        budget = int(calls_left) * len(on_this_rank) // max(len(examples), 1)
    share = estimate_share(
        subject.worker,
        settings.simulations[subject.noise],
        on_this_rank,
        seed=settings.seed,
        budget=budget,
        warm_starts=run.memory.warm_starts(subject.noise),
        scales_at=settings.p_critical if settings.critical_scale else None,
        on_calls=tally.counter.on_calls,
        wants_causes=tally.keeps_causes,
    )
    run.memory.keep_warm_starts(subject.noise, share.warm_starts)
    tally.add_causes(share.causes)
    return share.results
