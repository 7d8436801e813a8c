"""Look at each input, and send it to plain sampling, tilts, a pulled chain or splitting."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.chain.plan import FEWEST_CALLS, run_chains
from lightning_reliability.chain.ranking import reranked
from lightning_reliability.gradient_free.subset import subset_simulation
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilts_exactly
from lightning_reliability.sampling.allowance import handed
from lightning_reliability.sampling.groups import in_groups
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.plain import plain_look, plain_until_enough
from lightning_reliability.sampling.screening import FEW_MODES, Screening, screen
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tilt import tuning
from lightning_reliability.tilt.annealing import annealing_calls
from lightning_reliability.tilt.by_order import fit_by_order
from lightning_reliability.tilt.fit import fit_tilts
from lightning_reliability.tilt.precision import estimate_from_fit, sample_by_order
from lightning_reliability.tilt.roughness import probe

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
# About how many latents the chains of one input keep in memory.
_LATENTS_HELD = 12


def first_try(problem: Problem) -> Outcome:
    return in_groups(problem, _LATENTS_HELD, lambda rows: _route(problem.take(rows)))


def chains_alone(problem: Problem) -> Outcome:
    def run(rows: slice) -> Outcome:
        part = problem.take(rows)
        pilot = _pilot(part)
        return Outcome.unknown(part) if pilot is None else _chain(part, pilot)

    return in_groups(problem, _LATENTS_HELD, run)


def _chain(problem: Problem, pilot: Screening) -> Outcome:
    spare = problem.common_calls_left - FEWEST_CALLS
    return run_chains(problem, reranked(problem, pilot, spare))


def _pilot(problem: Problem) -> Screening | None:
    """None where the calls would not pay for a chain as well."""
    calls = problem.common_calls_left
    draws = min(calls - FEWEST_CALLS, int(calls * _PILOT_SHARE))
    return screen(problem, draws) if draws >= _FEWEST_DRAWS else None


def _route(problem: Problem) -> Outcome:
    calls, pilot = problem.common_calls_left, _pilot(problem)
    if pilot is None:
        return plain_look(problem, Doubt.OUT_OF_CALLS)
    outcome, often = Outcome.unknown(problem), pilot.failing_share >= _OFTEN
    tilted, warped, aligned = _probed(problem, pilot, calls)
    if len(rows := where_true(warped)):
        outcome.put(rows, _by_order(problem.take(rows), pilot.take(rows), aligned[rows]))
    if len(rows := where_true(often & ~tilted & ~warped)):
        draws = min(int(calls * _PLAIN_SHARE), _MOST_PLAIN_DRAWS)
        outcome.put(rows, plain_until_enough(problem.take(rows), _FIRST_PLAIN_DRAWS, draws))
    chained = ~tilted & ~warped & ~outcome.trusted
    if len(rows := where_true(tilted)):
        part, seen = problem.take(rows), pilot.take(rows)
        result = in_groups(part, tuning.LATENTS_HELD, lambda g: _tilt(part.take(g), seen.take(g)))
        outcome.put(rows, result)
        chained[rows] = result.doubt == Doubt.OUT_OF_CALLS
    chained &= problem.calls_left >= FEWEST_CALLS
    if len(rows := where_true(chained)):
        # The chains also get what the other inputs have left of a shared budget.
        part = handed(problem, rows, problem.shared_calls_left)
        outcome.put(rows, _chain(part, pilot.take(rows)))
    return outcome.note(chained=chained, warped=warped)


def _by_order(problem: Problem, pilot: Screening, aligned: Tensor) -> Outcome:
    """For a warped score: tilts where its gradients agree, and splitting for what is left."""
    outcome = Outcome.unknown(problem)
    if len(rows := where_true(aligned)):
        part = replace(problem.take(rows), max_calls=min(problem.max_calls, tuning.USUAL_CALLS))
        seen = pilot.take(rows)

        def tilts(at: slice) -> Outcome:
            fit = fit_by_order(part.take(at), seen.take(at))
            return sample_by_order(part.take(at), fit, tuning.USUAL_TOLERANCE)

        outcome.put(rows, in_groups(part, tuning.LATENTS_HELD, tilts))
    if len(rows := where_true(~outcome.trusted & (problem.calls_left >= FEWEST_CALLS))):
        part = handed(problem, rows, problem.shared_calls_left)
        limit = min(problem.max_calls, _MOST_FOR_SPLITTING)
        outcome.put(rows, subset_simulation(replace(part, max_calls=limit), warped=True))
    return outcome


def _probed(problem: Problem, pilot: Screening, calls: int) -> tuple[Tensor, Tensor, Tensor]:
    """Who is suited to tilts, whose score is warped, and whose gradients are aligned.

    It also notes in the pilot whose leading mode is straight.
    """
    ample = calls >= tuning.USUAL_CALLS
    warped, aligned = torch.zeros_like(pilot.common), torch.zeros_like(pilot.common)
    if problem.runner.smoothed:
        # What the gradient leaves out makes a tilt's weights heavy-tailed, unseen by the fit.
        return warped.clone(), warped, aligned
    suited = ~pilot.common & (problem.dim <= FEW_FEATURES and ample)
    rows = where_true(~pilot.common & ((pilot.failing_share < _OFTEN) | ample))
    if calls >= _fewest_for_tilts(problem) and len(rows):
        seen = probe(problem.take(rows), pilot.take(rows))
        pilot.straight[rows] = seen.straight & ~suited[rows]
        affordable = _tilts_afford(seen.mismatch, seen.depth, calls - _USUAL_FIT)
        # On small or gentle networks a rival often overtakes, which only a fit of each one sees.
        overtaking = seen.gentle | (problem.dim <= FEW_FEATURES)
        suited[rows] |= ~seen.rough & (affordable | (overtaking & _scant_tilts_do(problem)))
        # In few dimensions, unrelated gradients mean separate regions, which tilts notice.
        warped[rows] = seen.warped | (seen.unrelated & (problem.dim > FEW_FEATURES))
        aligned[rows] = seen.aligned
    return suited & ~warped, warped, aligned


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
    whole = problem
    problem = replace(problem, max_calls=min(problem.max_calls, tuning.USUAL_CALLS))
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
