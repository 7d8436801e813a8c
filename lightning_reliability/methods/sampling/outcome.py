"""What an estimator returns, and how that becomes an `Estimate`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from lightning_reliability.estimate import Estimate, Status
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import traits_of
from lightning_reliability.scores.classes import rival_class
from lightning_reliability.tensors.rows import Index, Rows


class Doubt(IntEnum):
    """Why a result cannot be trusted."""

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
    Doubt.CONTRADICTED: "other samples point to a higher probability",
}


@dataclass
class Outcome(Rows):
    """Natural logarithms of p and of its 95% interval, not yet cut at the floor; each [inputs].

    Attributes:
        bent: Whether it comes from tilts that met anything but one flat boundary for each mode.
    """

    log_p: Tensor
    log_lower: Tensor
    log_upper: Tensor
    doubt: Tensor
    bent: Tensor
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    approximate: bool = False

    @classmethod
    def of(cls, log_p: Tensor, log_lower: Tensor, log_upper: Tensor, **figures: Tensor) -> Outcome:
        doubt = torch.zeros_like(log_p, dtype=torch.long)
        diagnostics = {name: value.double().clone() for name, value in figures.items()}
        return cls(
            log_p.clone(), log_lower.clone(), log_upper.clone(), doubt, doubt.bool(), diagnostics
        )

    @classmethod
    def without_interval(cls, log_p: Tensor, **figures: Tensor) -> Outcome:
        return cls.of(log_p, torch.full_like(log_p, -math.inf), torch.zeros_like(log_p), **figures)

    @classmethod
    def unknown(cls, problem: Problem, doubt: Doubt = Doubt.OUT_OF_CALLS) -> Outcome:
        """The worst case, which stands until something better is known."""
        outcome = cls.without_interval(problem.full(0.0))
        outcome.doubt.fill_(doubt)
        return outcome

    @property
    def trusted(self) -> Tensor:
        return self.doubt == Doubt.NONE

    def flag(self, where: Tensor, doubt: Doubt) -> Outcome:
        """Mark rows as unreliable. The first doubt about a row is the one that is reported."""
        self.doubt = self.doubt.masked_fill(where & self.trusted, doubt)
        return self

    def note(self, **figures: Tensor) -> Outcome:
        self.diagnostics.update({name: value.double().clone() for name, value in figures.items()})
        return self

    def take(self, index: Index, **given: object) -> Outcome:
        taken = super().take(index, **given)
        taken.diagnostics = {name: value[index] for name, value in self.diagnostics.items()}
        return taken

    def put(self, index: Index, other: Outcome) -> None:
        super().put(index, other)
        self.approximate |= other.approximate
        for name, value in other.diagnostics.items():
            self.diagnostics.setdefault(name, torch.full_like(self.log_p, math.nan))[index] = value


def to_estimate(outcome: Outcome, problem: Problem, p_min: float) -> Estimate:
    """Apply the floor and give each input its status."""
    runner, floor = problem.runner, math.log10(p_min)
    log10_p, lower, upper = (
        value.cpu() / math.log(10)
        for value in (outcome.log_p, outcome.log_lower, outcome.log_upper)
    )
    doubts = outcome.doubt.tolist()
    reasons = [runner.unsound or REASONS[Doubt(doubt)] for doubt in doubts]
    _note_classes(outcome, problem)
    # Under a noise that only plain sampling can follow, the floor is what the draws resolve.
    below = (log10_p < floor) | ((lower == -math.inf) & traits_of(runner.noise).opaque)
    log10_p = log10_p.nan_to_num(0.0).clamp(floor, 0)
    lower = torch.minimum(lower, log10_p).masked_fill(below | lower.isnan(), -math.inf)
    upper = torch.maximum(upper.nan_to_num(0.0), log10_p).clamp(max=0)

    def status(reason: str, is_below: bool) -> Status:
        if reason:
            return Status.UNRELIABLE
        if outcome.approximate:
            return Status.APPROXIMATE
        return Status.BELOW_FLOOR if is_below else Status.OK

    examples = runner.counterexamples.values[problem.index].view(-1, *runner.example.shape[1:])
    found = runner.counterexamples.found[problem.index].cpu()
    return Estimate(
        log10_p=log10_p,
        log10_lower=lower,
        log10_upper=upper,
        status=list(map(status, reasons, below.tolist())),
        reasons=reasons,
        calls=runner.calls[problem.index].cpu(),
        found=found,
        counterexamples=runner.perturbed.shown(
            examples.to(runner.example.device), problem.index, found
        ),
        p_min=p_min,
        diagnostics={name: value.cpu() for name, value in outcome.diagnostics.items()},
    )


def _note_classes(outcome: Outcome, problem: Problem) -> None:
    runner, index = problem.runner, problem.index
    if runner.clean_scores is not None:
        outcome.note(clean_score=runner.clean_scores[index])
    if runner.clean_classes is not None and runner.targets is not None:
        clean, labels = (
            each.to(index.device)[index] for each in (runner.clean_classes, runner.targets)
        )
        rival = rival_class(runner.counterexamples.mode[index], labels).double()
        failure = rival.masked_fill(~runner.counterexamples.found[index], math.nan)
        outcome.note(label=labels, clean_class=clean, failure_class=failure)
