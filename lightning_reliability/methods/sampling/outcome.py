"""What an estimator returns, and how that becomes an `Estimate`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from lightning_reliability.estimate import NO_CLASS, Estimate, Status
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.classes import rival_class
from lightning_reliability.tensors.rows import Index, Rows


class Doubt(IntEnum):
    """A doubt says why a result cannot be trusted."""

    NONE = 0
    OUT_OF_CALLS = 1
    NO_FAILURE = 2
    FEW_SAMPLES = 3
    ATTACK_FAILED = 4
    NOT_A_DESIGN_POINT = 5
    POOR_MIXING = 6
    PLATEAU = 7
    NO_GRADIENT = 8
    SCATTERED = 9
    CURVATURE = 10
    CONTRADICTED = 11
    NOT_A_HALF_LINE = 12
    RANDOM_MODEL = 13
    MANY_VALUES = 14
    MATCHER_DISAGREES = 15
    OVERLOOKED = 16


REASONS = {
    Doubt.NONE: "",
    Doubt.OUT_OF_CALLS: "ran out of calls; raise max_calls",
    Doubt.NO_FAILURE: "no sample failed",
    Doubt.FEW_SAMPLES: "too few samples carry the weight",
    Doubt.ATTACK_FAILED: "the attack found no failure",
    Doubt.NOT_A_DESIGN_POINT: "the attack's point is not a design point",
    Doubt.POOR_MIXING: "the Markov chains mixed poorly",
    Doubt.PLATEAU: "the score is flat, so only the upper end is known",
    Doubt.NO_GRADIENT: "the gradient does not describe the score",
    Doubt.SCATTERED: "failures lie in more regions than were sampled",
    Doubt.NOT_A_HALF_LINE: "lines cross the boundary more than once",
    Doubt.CURVATURE: "the curvature is beyond the second-order formula",
    Doubt.RANDOM_MODEL: "the model is random itself",
    Doubt.MANY_VALUES: "the score is flat, and failure takes too many values to search for",
    Doubt.MATCHER_DISAGREES: "the tokenizer decodes tokens together otherwise than one by one",
    Doubt.CONTRADICTED: "other samples point to a higher probability",
    Doubt.OVERLOOKED: "failures lie where the slope of the score does not lead",
}


@dataclass
class Outcome(Rows):
    """An estimator's answer for each input, which is not yet cut at the floor.

    Only its own methods write to its fields. They change it in place.

    Attributes:
        log_p: The natural logarithm of p. Like every tensor here, it is [inputs].
        log_lower: With `log_upper`, the 95% interval of `log_p`.
        log_bound: An upper end that a method has shown to hold even if the result is flagged. It
            is zero where none has.
        doubt: A `Doubt`, as an integer.
        bent: Whether it comes from tilts that met anything but one flat boundary for each mode.
        is_a_count: Whether it is a count of plain draws, which is right even on a random model.
        diagnostics: The estimator's own figures by name, in float64.
        approximate: Whether the values come from a formula that has no interval.
    """

    log_p: Tensor
    log_lower: Tensor
    log_upper: Tensor
    log_bound: Tensor
    doubt: Tensor
    bent: Tensor
    is_a_count: Tensor
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    approximate: bool = False

    @classmethod
    def of(cls, log_p: Tensor, log_lower: Tensor, log_upper: Tensor, **figures: Tensor) -> Outcome:
        """Build an outcome without any doubt from copies. The `figures` are its diagnostics."""
        no_doubt = torch.zeros_like(log_p, dtype=torch.long)
        outcome = cls(
            log_p=log_p.clone(),
            log_lower=log_lower.clone(),
            log_upper=log_upper.clone(),
            log_bound=torch.zeros_like(log_p),
            doubt=no_doubt,
            bent=no_doubt.bool(),
            is_a_count=no_doubt.bool(),
        )
        return outcome.note(**figures)

    @classmethod
    def without_interval(cls, log_p: Tensor, **figures: Tensor) -> Outcome:
        """Build an outcome whose interval holds every p from 0 to 1."""
        return cls.of(log_p, torch.full_like(log_p, -math.inf), torch.zeros_like(log_p), **figures)

    @classmethod
    def unknown(cls, problem: Problem, doubt: Doubt = Doubt.OUT_OF_CALLS) -> Outcome:
        """Return the worst case, which stands until something better is known.

        Its doubt is `OUT_OF_CALLS` unless another is given. So that doubt also marks an input that
        no method has tried yet, and one that a method gave up to save its calls for the next.
        """
        outcome = cls.without_interval(problem.full(0.0))
        outcome.doubt.fill_(doubt)
        return outcome

    @property
    def trusted(self) -> Tensor:
        """Whether each input is free of doubt."""
        return self.doubt == Doubt.NONE

    def flag(self, where: Tensor, doubt: Doubt) -> Outcome:
        """Mark rows as unreliable. The first doubt about a row is the one that is reported."""
        self.doubt = self.doubt.masked_fill(where & self.trusted, doubt)
        return self

    def overrule_doubt(self, where: Tensor, doubt: Doubt | Tensor) -> None:
        """Give rows this doubt in place of any that they have. `Doubt.NONE` makes them trusted."""
        self.doubt = torch.where(where, doubt, self.doubt)

    def revise(
        self,
        where: Tensor,
        *,
        log_p: Tensor | float | None = None,
        log_lower: Tensor | float | None = None,
        log_upper: Tensor | float | None = None,
    ) -> None:
        """Replace the value, or an end of the interval, in the rows that `where` marks."""
        if log_p is not None:
            self.log_p = torch.where(where, log_p, self.log_p)
        if log_lower is not None:
            self.log_lower = torch.where(where, log_lower, self.log_lower)
        if log_upper is not None:
            self.log_upper = torch.where(where, log_upper, self.log_upper)

    def put_guess(self, rows: Tensor, log_p: Tensor) -> None:
        """Put a guess in place of the value of flagged `rows`. Their intervals and doubts stay."""
        self.log_p[rows] = log_p

    def raise_upper_end(self, nats: Tensor | float) -> None:
        """Make room in each interval for probability that the method may have missed."""
        self.log_upper = self.log_upper + nats

    def tighten_bound(self, log_bound: Tensor) -> None:
        """Record that ln p is at most `log_bound`, even if the result ends up flagged."""
        self.log_bound = self.log_bound.minimum(log_bound)

    def mark_bent(self, where: Tensor) -> None:
        """Record that the tilts of these rows met anything but flat boundaries."""
        self.bent = self.bent | where

    def mark_counted(self, hits: Tensor) -> Outcome:
        """Record that each value is a count of plain draws, of which so many `hits` failed."""
        self.is_a_count = torch.ones_like(self.is_a_count)
        return self.note(hits=hits)

    def note(self, **figures: Tensor) -> Outcome:
        """Add copies of these figures to the diagnostics."""
        for name, figure in figures.items():
            self.diagnostics[name] = figure.double().clone()
        return self

    def copy(self) -> Outcome:
        """Return an outcome that can be changed without changing this one."""
        return self.take(torch.arange(len(self.log_p), device=self.log_p.device))

    def take(self, index: Index, **given: object) -> Outcome:
        taken = super().take(index, **given)
        taken.diagnostics = {name: figure[index] for name, figure in self.diagnostics.items()}
        return taken

    def put(self, index: Index, other: Outcome) -> None:
        """Overwrite the rows `index`. A bound holds whoever gives the value, so the lower stays.

        Diagnostics that `other` lacks stay as a record of what was tried.
        """
        log_bound = self.log_bound[index].minimum(other.log_bound)
        super().put(index, other)
        self.log_bound[index] = log_bound
        self.approximate |= other.approximate
        for name, figure in other.diagnostics.items():
            column = self.diagnostics.setdefault(name, torch.full_like(self.log_p, math.nan))
            column[index] = figure


def to_estimate(outcome: Outcome, problem: Problem, p_min: float) -> Estimate:
    """Apply the floor and give each input its status."""
    floor = math.log10(p_min)
    log10_p = outcome.log_p.cpu() / math.log(10)
    lower = outcome.log_lower.cpu() / math.log(10)
    upper = outcome.log_upper.cpu() / math.log(10)

    # Where a method trusts a count without a hit, the floor is what its draws resolve.
    is_a_bound = (outcome.is_a_count & outcome.trusted).cpu() & (lower == -math.inf)
    below_floor = (log10_p < floor) | is_a_bound
    log10_p = log10_p.nan_to_num(0.0).clamp(floor, 0)
    lower = torch.minimum(lower, log10_p).masked_fill(below_floor | lower.isnan(), -math.inf)
    upper = torch.maximum(upper.nan_to_num(0.0), log10_p).clamp(max=0)

    if problem.unsound:
        reasons = [problem.unsound] * len(log10_p)
    else:
        reasons = [REASONS[Doubt(doubt)] for doubt in outcome.doubt.tolist()]
    statuses = [
        _status(reason, outcome.approximate, is_below_floor)
        for reason, is_below_floor in zip(reasons, below_floor.tolist(), strict=True)
    ]

    found = problem.ledger.counterexamples.found[problem.index].cpu()
    return Estimate(
        log10_p=log10_p,
        log10_lower=lower,
        log10_upper=upper,
        status=statuses,
        reasons=reasons,
        calls=problem.ledger.calls[problem.index].cpu(),
        found=found,
        counterexamples=_counterexamples(problem, found),
        p_min=p_min,
        diagnostics=_diagnostics(outcome, problem),
        **_class_fields(problem),
    )


def _status(reason: str, is_approximate: bool, is_below_floor: bool) -> Status:
    if reason:
        return Status.UNRELIABLE
    if is_approximate:
        return Status.APPROXIMATE
    return Status.BELOW_FLOOR if is_below_floor else Status.OK


def _diagnostics(outcome: Outcome, problem: Problem) -> dict[str, Tensor]:
    """Return the figures that the user sees, with `hits` only where the value is their count."""
    figures = dict(outcome.diagnostics)
    figures["clean_score"] = problem.clean.scores[problem.index].double()
    if "hits" in figures:
        figures["hits"] = figures["hits"].where(outcome.is_a_count, math.nan)
    return {name: figure.cpu() for name, figure in figures.items()}


def _counterexamples(problem: Problem, found: Tensor) -> Tensor | list[str | None]:
    """Return the failing inputs that were kept, in the form in which the user gave the inputs."""
    runner = problem.runner
    failing = problem.ledger.counterexamples.values[problem.index].view(-1, *runner.input_shape)
    return runner.perturbed.counterexamples_for_the_user(
        failing.to(runner.empty_batch.device), problem.index, found
    )


def _class_fields(problem: Problem) -> dict[str, Tensor]:
    """Return the fields of an `Estimate` that hold classes. Only a classifier has any."""
    index = problem.index
    clean_classes = problem.clean.classes
    targets = problem.scorer.targets
    if clean_classes is None or targets is None:
        return {}
    counterexamples = problem.ledger.counterexamples
    labels = targets.to(index.device)[index].long()
    rivals = rival_class(counterexamples.mode[index], labels).long()
    return {
        "labels": labels.cpu(),
        "clean_classes": clean_classes.to(index.device)[index].long().cpu(),
        "failure_classes": rivals.masked_fill(~counterexamples.found[index], NO_CLASS).cpu(),
    }
