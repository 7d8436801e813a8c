"""Look at each input, and say which of the methods that follow gradients suit it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.chain.plan import FEWEST_CALLS, run_chains
from lightning_reliability.methods.chain.ranking import reranked
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_until_enough
from lightning_reliability.methods.sampling.screening import FEW_MODES, Screening, screen
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.annealing import annealing_calls
from lightning_reliability.methods.tilt.by_order import fit_by_order
from lightning_reliability.methods.tilt.fit import fit_tilts
from lightning_reliability.methods.tilt.precision import estimate_from_fit, sample_by_order
from lightning_reliability.methods.tilt.roughness import probe
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilts_exactly
from lightning_reliability.tensors.rows import Rows, where_true

# Below these calls an input, and these more for each mode, a fit would be cut short.
_FEWEST_FOR_TILTS, _CALLS_A_MODE = 200, 18
# What the pilot and a fit usually take together.
_USUAL_FIT = 200
# The pilot, and plain sampling of inputs that often fail, take at most these shares of the calls.
_PILOT_SHARE, _PLAIN_SHARE = 1 / 10, 1 / 5
_FEWEST_DRAWS, _FIRST_PLAIN_DRAWS, _MOST_PLAIN_DRAWS = 8, 128, 500
# From this failing share of the pilot on, plain sampling beats a chain.
_OFTEN = 0.12
# Up to this many dimensions, gradients that disagree more often mean many separate regions than a
# rough network. With ample calls the tilts then go first, since they notice such regions.
FEW_FEATURES = 200
# What splitting may take of a warped score where nothing else limits it: 2,000 calls a level.
_MOST_FOR_SPLITTING = 48_000


@dataclass
class Triage(Rows):
    """What a few draws and gradients show of each input.

    Attributes:
        calls: What each input had at first.
        often: Whether many of the draws failed.
        smooth: Whether tilts can follow its score within those calls.
        warped: Whether only the order of its scores means anything.
        aligned: Whether some of its gradients all but agree.
    """

    pilot: Screening
    calls: int
    often: Tensor
    smooth: Tensor
    warped: Tensor
    aligned: Tensor


def triage(problem: Problem, probed: bool = True) -> Triage | None:
    """None where the calls would not pay for a chain as well."""
    calls = problem.common_calls_left
    if (draws := min(calls - FEWEST_CALLS, int(calls * _PILOT_SHARE))) < _FEWEST_DRAWS:
        return None
    pilot, ample = screen(problem, draws), calls >= tuning.USUAL_CALLS
    often, few = pilot.failing_share >= _OFTEN, problem.dim <= FEW_FEATURES
    seen = Triage(pilot, calls, often, *(torch.zeros_like(often) for _ in range(3)))
    # What a smoothed gradient leaves out makes a tilt's weights heavy-tailed, unseen by the fit.
    if problem.runner.smoothed or not probed:
        return seen
    seen.smooth = ~pilot.common & (few and ample)
    rows = where_true(~pilot.common & (~often | ample))
    if calls >= _fewest_for_tilts(problem) and len(rows):
        found = probe(problem.take(rows), pilot.take(rows))
        pilot.straight[rows] = found.straight & ~seen.smooth[rows]
        affordable = _tilts_afford(found.mismatch, found.depth, calls - _USUAL_FIT)
        # On small or gentle networks a rival often overtakes, which only a fit of each one sees.
        overtaking = (found.gentle | few) & _scant_tilts_do(problem)
        seen.smooth[rows] |= ~found.rough & (affordable | overtaking)
        # In few dimensions, unrelated gradients mean separate regions, which tilts notice.
        seen.warped[rows] = found.warped | (found.unrelated & (not few))
        seen.aligned[rows] = found.aligned
    seen.smooth &= ~seen.warped
    return seen


def plain_draws(problem: Problem, seen: Triage) -> Outcome:
    draws = min(int(seen.calls * _PLAIN_SHARE), _MOST_PLAIN_DRAWS)
    return plain_until_enough(problem, _FIRST_PLAIN_DRAWS, draws)


def tilts(problem: Problem, seen: Triage) -> Outcome:
    def run(rows: slice) -> Outcome:
        return _tilt(problem.take(rows), seen.pilot.take(rows))

    return in_groups(problem, tuning.LATENTS_HELD, run)


def tilts_by_order(problem: Problem, seen: Triage) -> Outcome:
    def run(rows: slice) -> Outcome:
        part = problem.take(rows).limited_to(tuning.USUAL_CALLS)
        fit = fit_by_order(part, seen.pilot.take(rows))
        return sample_by_order(part, fit, tuning.USUAL_TOLERANCE)

    return in_groups(problem, tuning.LATENTS_HELD, run)


def splitting_by_order(problem: Problem, _: Triage) -> Outcome:
    return subset_simulation(problem.limited_to(_MOST_FOR_SPLITTING), warped=True)


def chains(problem: Problem, seen: Triage) -> Outcome:
    pilot = reranked(problem, seen.pilot, problem.common_calls_left - FEWEST_CALLS)
    return run_chains(problem, pilot, seen.calls)


def _fewest_for_tilts(problem: Problem) -> int:
    modes = min(max(problem.runner.modes, tuning.MODES_THAT_SHARE_STARTS), FEW_MODES)
    # An inexact tilt is often given up after its fit, which must leave enough for a chain.
    spare = 0 if tilts_exactly(problem.noise) else 2 * FEWEST_CALLS
    return _FEWEST_FOR_TILTS + _CALLS_A_MODE * modes + spare


def _scant_tilts_do(problem: Problem) -> bool:
    """Whether few samples of a tilt beat a chain, which may follow the wrong rival."""
    return problem.runner.modes > 1 and tilts_exactly(problem.noise)


def _tilts_afford(mismatch: Tensor, depth: Tensor, calls: Tensor | int) -> Tensor:
    """Whether `calls`, after the fit, pay for enough samples or for two annealing runs."""
    sampling = tuning.SAMPLES_A_DISTANCE * depth * (tuning.SAMPLING_GROWTH * mismatch).exp()
    annealing = (2 * annealing_calls(mismatch)).clamp(max=tuning.USUAL_CALLS / 2)
    return ((mismatch <= tuning.MOST_MISMATCH) & (sampling <= calls)) | (annealing <= calls)


def _tilt(problem: Problem, pilot: Screening) -> Outcome:
    """Estimate the inputs whose fit bears the choice out. The others are left out of calls."""
    whole, problem = problem, problem.limited_to(tuning.USUAL_CALLS)
    outcome, fit = Outcome.unknown(problem), fit_tilts(problem, pilot)
    depth = (2 * fit.rate).sqrt() * (tuning.SCANT_SHARE if _scant_tilts_do(problem) else 1)
    hopeless = ~fit.below_floor & ~_tilts_afford(fit.mixture.mean_mismatch, depth, whole.calls_left)
    # With too little left for a chain, a doubtful answer is better than none.
    hopeless &= whole.calls_left >= 2 * FEWEST_CALLS
    hopeless = (hopeless & (fit.doubt == Doubt.NONE)) | (fit.doubt == Doubt.OUT_OF_CALLS)
    if len(rows := where_true(~hopeless)):
        part = problem.take(rows)
        outcome.put(rows, estimate_from_fit(part, fit.take(rows), tuning.USUAL_TOLERANCE))
    return outcome
