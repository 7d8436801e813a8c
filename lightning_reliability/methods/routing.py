"""Say which of the methods that follow gradients suit each input, and run them on it.

`triage` looks at the inputs. Each function that takes its result runs one method, and
`estimators/escalation.py` puts those in order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.chain.plan import FEWEST_CALLS, run_chains
from lightning_reliability.methods.chain.rivals import reranked
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_until_enough
from lightning_reliability.methods.sampling.screening import FEW_MODES, Screening, screen
from lightning_reliability.methods.tilt import scouting, tuning
from lightning_reliability.methods.tilt.annealing import annealing_calls
from lightning_reliability.methods.tilt.blurred import sample_blurred
from lightning_reliability.methods.tilt.by_order import fit_by_order
from lightning_reliability.methods.tilt.fit import TiltFit, fit_tilts
from lightning_reliability.methods.tilt.overlooked import sample_overlooked, with_overlooked
from lightning_reliability.methods.tilt.precision import estimate_from_fit, sample_by_order
from lightning_reliability.methods.tilt.roughness import Roughness, probe
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilts_exactly
from lightning_reliability.tensors.rows import Rows, where_true

# A fit needs this many calls an input, and so many more for each mode, or it is cut short.
# Without the second, a small ResNet ends half a decade low at 300 calls.
_FEWEST_FOR_TILTS = 200
_CALLS_A_MODE = 18
# What the pilot and a fit usually take together.
_USUAL_FIT = 200
# The pilot takes at most this share of the calls, and is of no use with fewer draws than this.
_PILOT_SHARE = 1 / 10
_FEWEST_PILOT_DRAWS = 8
# Plain sampling of an input that often fails starts with so many draws. It stops at the most
# draws or at this share of the calls, which leaves the rest for another method.
_FIRST_PLAIN_DRAWS = 128
_MOST_PLAIN_DRAWS = 500
_PLAIN_SHARE = 1 / 5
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
        warped: Whether only the order of its scores means anything, or its gradients miss a part.
        aligned: Whether some of its gradients all but agree.
    """

    pilot: Screening
    calls: int
    often: Tensor
    smooth: Tensor
    warped: Tensor
    aligned: Tensor


def triage(problem: Problem, *, probed: bool = True) -> Triage | None:
    """Look at each input. Return None if the calls would not pay for that and a chain.

    Args:
        probed: Whether to take gradients. Without them no input counts as smooth or warped.
    """
    calls = problem.common_calls_left
    draws = min(calls - FEWEST_CALLS, int(calls * _PILOT_SHARE))
    if draws < _FEWEST_PILOT_DRAWS:
        return None
    pilot = screen(problem, draws)
    often = pilot.failing_share >= _OFTEN
    smooth = torch.zeros_like(often)
    warped = torch.zeros_like(often)
    aligned = torch.zeros_like(often)
    # What a smoothed gradient leaves out makes a tilt's weights heavy-tailed, unseen by the fit.
    if problem.scorer.smoothed or not probed:
        return Triage(pilot, calls, often, smooth, warped, aligned)

    ample = calls >= tuning.USUAL_CALLS
    few_features = problem.dim <= FEW_FEATURES
    if few_features and ample:
        smooth = ~pilot.fails_often
    rows = where_true(~pilot.fails_often & (~often | ample))
    if calls >= _fewest_for_tilts(problem) and len(rows):
        roughness = probe(problem.take(rows), pilot.take(rows))
        straight = pilot.is_straight.index_put((rows,), roughness.straight & ~smooth[rows])
        pilot = replace(pilot, is_straight=straight)
        smooth[rows] |= _suits_tilts(problem, roughness, calls)
        # In few dimensions, unrelated gradients mean separate regions, which tilts notice.
        warped[rows] = roughness.warped if few_features else roughness.warped | roughness.unrelated
        aligned[rows] = roughness.aligned
    return Triage(pilot, calls, often, smooth & ~warped, warped, aligned)


def run_plain_draws(problem: Problem, triaged: Triage) -> Outcome:
    """Count the failures of inputs that often fail."""
    most_draws = min(int(triaged.calls * _PLAIN_SHARE), _MOST_PLAIN_DRAWS)
    return plain_until_enough(problem, _FIRST_PLAIN_DRAWS, most_draws)


def run_tilts(problem: Problem, triaged: Triage) -> Outcome:
    """Fit tilts to smooth scores, and sample or anneal from them."""

    def run_group(rows: slice) -> Outcome:
        return _fit_and_estimate(problem.take(rows), triaged.take(rows))

    return in_groups(problem, tuning.LATENTS_HELD, run_group)


def run_tilts_by_order(problem: Problem, triaged: Triage) -> Outcome:
    """Walk tilts out to the boundary of warped scores, and sample from them."""

    def run_group(rows: slice) -> Outcome:
        group = problem.take(rows).limited_to(tuning.USUAL_CALLS)
        fit = fit_by_order(group, triaged.pilot.take(rows))
        regions = _look_for_overlooked(group, fit, triaged)
        return with_overlooked(sample_by_order(group, fit, tuning.USUAL_TOLERANCE), regions)

    return in_groups(problem, tuning.LATENTS_HELD, run_group)


def run_scouts(problem: Problem, triaged: Triage) -> Outcome:
    """Let scouts find the cliffs of warped and rough scores, and sample their boundaries."""

    def run_group(rows: slice) -> Outcome:
        group = problem.take(rows).limited_to(tuning.USUAL_CALLS)
        outcome = Outcome.unknown(group)
        # A group that starts again for lack of memory has spent some of its calls.
        if group.common_calls_left < scouting.FEWEST_CALLS:
            return outcome
        found, mixture = scouting.fit_by_scouts(group)
        if len(found):
            outcome.put(found, sample_blurred(group.take(found), mixture))
        return outcome

    return in_groups(problem, tuning.LATENTS_HELD, run_group)


def run_splitting_by_order(problem: Problem, triaged: Triage) -> Outcome:
    """Run subset simulation on warped scores."""
    return subset_simulation(problem.limited_to(_MOST_FOR_SPLITTING), warped=True)


def run_pulled_chains(problem: Problem, triaged: Triage) -> Outcome:
    """Rank the rivals again, and pull chains to the boundary."""
    pilot = reranked(problem, triaged.pilot, problem.common_calls_left - FEWEST_CALLS)
    return run_chains(problem, pilot, triaged.calls)


def _fewest_for_tilts(problem: Problem) -> int:
    """Return the fewest calls an input with which a fit is worth trying."""
    modes = min(max(problem.modes, tuning.MODES_THAT_SHARE_STARTS), FEW_MODES)
    calls = _FEWEST_FOR_TILTS + _CALLS_A_MODE * modes
    if not tilts_exactly(problem.noise_map):
        # An inexact tilt is often given up after its fit, which must leave enough for a chain.
        calls += 2 * FEWEST_CALLS
    return calls


def _suits_tilts(problem: Problem, roughness: Roughness, calls: int) -> Tensor:
    """Mark the inputs whose gradients promise that tilts will do better than a chain."""
    promising = _tilts_afford(roughness.mismatch, roughness.depth, calls - _USUAL_FIT)
    if _scant_tilts_do(problem):
        # On small or gentle networks a rival often overtakes, which only a fit of each one sees.
        promising |= roughness.gentle | (problem.dim <= FEW_FEATURES)
    return promising & ~roughness.rough


def _scant_tilts_do(problem: Problem) -> bool:
    """Return whether few samples of a tilt beat a chain, which may follow the wrong rival."""
    return problem.modes > 1 and tilts_exactly(problem.noise_map)


def _tilts_afford(mismatch: Tensor, depth: Tensor, calls: Tensor | int) -> Tensor:
    """Return whether `calls`, after the fit, pay for enough samples or for two annealing runs."""
    sampling = tuning.SAMPLES_A_DISTANCE * depth * (tuning.SAMPLING_GROWTH * mismatch).exp()
    annealing = (2 * annealing_calls(mismatch)).clamp(max=tuning.USUAL_CALLS / 2)
    return ((mismatch <= tuning.MOST_MISMATCH) & (sampling <= calls)) | (annealing <= calls)


def _look_for_overlooked(problem: Problem, fit: TiltFit, triaged: Triage) -> list[Outcome]:
    """Estimate the regions that a fit has overlooked, where that is worth its calls."""
    # A classifier's margins have one side each, and its rivals have all been ranked.
    if problem.clean.classes is not None:
        return []
    wanted = fit.doubt == Doubt.NONE
    if triaged.calls < tuning.USUAL_CALLS:
        # A large model needs all of a small budget for the region that is known.
        if problem.dim > FEW_FEATURES:
            return []
        # So does the costlier method that follows an uneven fit, unless that is below the floor.
        wanted &= (fit.mixture.mean_mismatch <= tuning.MOST_MISMATCH) | fit.below_floor
    return sample_overlooked(problem, fit, wanted)


def _fit_and_estimate(problem: Problem, triaged: Triage) -> Outcome:
    """Estimate the inputs whose fit bears the choice of tilts out.

    The others are given up, to keep the rest of their calls for a chain. Their doubt is
    `OUT_OF_CALLS` even where calls are left, which tells the next step that no tilt has failed.
    """
    limited = problem.limited_to(tuning.USUAL_CALLS)
    fit = fit_tilts(limited, triaged.pilot)
    regions = _look_for_overlooked(limited, fit, triaged)
    depth = (2 * fit.rate).sqrt()
    too_costly = ~_tilts_afford(fit.mixture.mean_mismatch, depth, problem.calls_left)
    if _scant_tilts_do(problem):
        # Where gradients all but agree, as on an MLP, a few samples are closer than a short chain.
        too_costly &= ~triaged.aligned
    # With too little left for a chain, a doubtful answer is better than none.
    chain_affordable = problem.calls_left >= 2 * FEWEST_CALLS
    given_up = too_costly & chain_affordable & ~fit.below_floor & (fit.doubt == Doubt.NONE)
    given_up |= fit.doubt == Doubt.OUT_OF_CALLS

    outcome = Outcome.unknown(problem)
    if len(rows := where_true(~given_up)):
        estimated = estimate_from_fit(limited.take(rows), fit.take(rows), tuning.USUAL_TOLERANCE)
        outcome.put(rows, estimated)
    return with_overlooked(outcome, regions)
