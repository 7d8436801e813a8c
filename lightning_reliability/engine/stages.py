"""The three stages under one noise, for one model or for two on the same rows and draws.

1. Draw: every row gets a clean call and the same rounds of plain draws.
2. Guess: each gets a rough reliability index, from its draws or from a sketch.
3. Estimate: the panel and the weakest rows get full estimates, in one call of the estimator.

Each function takes one subject, or two that share a plan.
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
    choose,
    wanted_keys,
    weakest_rows,
)
from lightning_reliability.engine.counted import joined_with_the_counts
from lightning_reliability.engine.figures.error_rate import COMMON, changed_draws
from lightning_reliability.engine.inputs.budget import WITH_SCALES
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kinds.base import Boxes
from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.ranks.results import Transcripts, estimate_on_rank, joined
from lightning_reliability.engine.subject import Subject
from lightning_reliability.engine.table import Table
from lightning_reliability.engine.tally import Fault
from lightning_reliability.estimate import Estimate

# Where not all rows are sketched, up to this share of the sketches goes to the weakest others.
_SKETCHES_FOR_THE_WEAKEST = 0.25
# More rows are estimated only while each gets this multiple of its fewest calls.
_COMFORT = 4 / 3


@dataclass(frozen=True)
class Findings:
    """All that the stages have found of one subject. It is the same on every rank.

    Attributes:
        examples: The inputs that have an `estimate`, the panel first.
        scales: Their critical scales, if those were sought.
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


def draw_the_rounds(subjects: Sequence[Subject]) -> tuple[list[Table], bool]:
    """Make the rounds after the first. It gives the tables, and whether failures are common."""
    run = subjects[0].run
    plan = subjects[0].plan
    for each in subjects:
        each.draw(range(1, each.plan.first_rounds))
    tables = [each.table() for each in subjects]

    # The one decision: more rounds if they would see many failures, and else more estimates.
    changes_a_round = max(map(changed_draws, tables)) / max(plan.first_rounds, 1)
    common = changes_a_round * plan.rounds >= COMMON
    # Only rounds narrow the interval of a metric, which a larger budget must be able to do.
    for_metrics = bool(run.settings.metrics) and run.policy.is_explicit
    if (common or for_metrics) and plan.rounds > plan.first_rounds:
        for each in subjects:
            each.draw(range(each.plan.first_rounds, each.plan.rounds))
        tables = [each.table() for each in subjects]
    return tables, common


def guess_and_estimate(
    subjects: Sequence[Subject], tables: Sequence[Table], common: bool
) -> list[Findings]:
    at_hand = [x.holds(each.keys_at_hand()) for x, each in zip(tables, subjects, strict=True)]
    tables = list(map(_with_guesses, subjects, tables, at_hand))

    wanted = wanted_keys(tables, at_hand, common)
    affordable = min(map(_affordable_estimates, subjects))
    return [
        _estimated(subject, table, *choose(table, mask, wanted, affordable))
        for subject, table, mask in zip(subjects, tables, at_hand, strict=True)
    ]


def _with_guesses(subject: Subject, table: Table, at_hand: np.ndarray) -> Table:
    """Settle the random sample whose guesses assist the figures, and sketch it if that can be done.

    A sketch is on another scale than a guess from draws, so the sample keeps to one kind.
    """
    selection = subject.selection
    panel = len(selection.panel)
    sample = keys_of(selection.in_order)
    sample = sample[np.isin(sample, table.key)]
    sketches: dict[int, float] = {}
    # Where the panel is all, there is no other row to guess at.
    if subject.surveyor.traits.gradient_fault is None and panel < min(
        subject.plan.sketches, len(table)
    ):
        count = subject.plan.sketches
        others = 0
        if count < len(table):
            others = min(2 * MOST_CHOSEN, int(_SKETCHES_FOR_THE_WEAKEST * (count - panel)))
        sample = sample[: count - others]
        weakest = table.key[weakest_rows(table, at_hand & ~table.holds(sample), others)]
        sketches = _sketched(subject, table, np.concatenate([sample, weakest]))
    guess_weight = np.zeros(len(table))
    rows = table.rows_of(sample)
    guess_weight[rows] = selection.census.weights(sample, table.sampled[rows])
    return table.with_sketches(sketches, guess_weight)


def _sketched(subject: Subject, table: Table, keys: np.ndarray) -> dict[int, float]:
    by_key = subject.rows.by_key
    sound = keys[~table.faulty[table.rows_of(keys)]].tolist()
    own = [by_key[key] for key in sound if key in by_key]
    found = subject.surveyor.sketch(own, subject.own_part_of_the_calls(len(own)))
    return {key: x for each in subject.run.runtime.gather(found) for key, x in each.items()}


def _affordable_estimates(subject: Subject) -> float:
    """How many the calls pay for. Without a limit, the cost keeps in proportion to the panel."""
    run = subject.run
    left = subject.calls_left()
    if math.isinf(left):
        panel = len(subject.selection.panel)
        return panel + max(panel, MOST_WEAKEST) // 2
    calls = run.policy.calls_an_estimate(run.seen[subject.noise].method)
    if run.settings.critical_scale:
        calls *= WITH_SCALES
    return left // (_COMFORT * calls)


def _estimated(subject: Subject, table: Table, sampled: np.ndarray, chosen: np.ndarray) -> Findings:
    run = subject.run
    settings = run.settings
    simulation = settings.simulations[subject.noise]
    keys = table.key[(sampled | chosen) & ~table.sampled].tolist()
    by_content = {each.content: each for each in subject.selection.panel}
    for each in fetched(run.runtime, subject.rows.by_key, keys):
        by_content.setdefault(each.content, each)
    examples = list(by_content.values())

    own = subject.worker.own_part(examples)
    left = subject.calls_left()
    results = estimate_on_rank(
        subject.tally.listening_to(subject.worker),
        simulation,
        own,
        seed=settings.seed,
        budget=None if math.isinf(left) else int(left) * len(own) // max(len(examples), 1),
        memory=run.warm_starts[subject.noise],
        scales_at=settings.p_critical if settings.critical_scale else None,
    )
    parts = run.runtime.gather(results)
    faults = subject.faults()
    estimate, scales = joined(parts, examples, simulation.p_min, run.policy.terms, faults)
    estimate = joined_with_the_counts(estimate, table, table.rows_of(keys_of(examples)))
    return Findings(
        subject=subject,
        table=table.with_estimates(examples, estimate, sampled, chosen),
        faults=faults,
        examples=examples,
        estimate=estimate,
        scales=scales,
        boxes={name: boxes for each in parts for name, boxes in each.boxes.items()},
        transcripts={name: pair for each in parts for name, pair in each.transcripts.items()},
        calls=subject.calls() + sum(each.calls for each in parts),
    )
