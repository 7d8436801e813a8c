"""Importance sampling for a table, guided by a linear fit of its score.

A rare failure on a table often takes a few swaps and gaps at once, and then a smaller error of the
numbers. Neither splitting nor a wider noise finds such a combination reliably. But where the score
is nearly a sum of each column's effect, a regression on a few draws ranks all combinations:

    score ≈ intercept + slope · smooth latents + the effect of each site's choice

A gap also erases the smooth noise of its own column, which the noise shows without any model call.
Given its choices, a draw then fails beyond a plane. So choices are drawn by the chance of that, and
the smooth latents around the plane's nearest point. The weights are exact, but a way to fail that
no draw of the fit has shown is seldom sampled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.weights import WeightSums, resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.mixed import MixedLatent
from lightning_reliability.noise.sparse import log_chance_of
from lightning_reliability.tensors.gaps import differs
from lightning_reliability.tensors.normal import LATENT_LIMIT, Z_95, unit
from lightning_reliability.tensors.rows import Rows, pick, running_sum, where_true

# The fit takes so many draws for each coefficient, and at least the second number.
_DRAWS_A_COEFFICIENT = 3
_FEWEST_FITTING_DRAWS = 96
# It may take this share of the calls, so that another method can still follow.
_FITTING_SHARE = 0.25
# Its draws are this many times wider than the noise, to show a bend as far out as failures lie.
_WIDENING = 3.0
# This keeps the coefficient of an option that an input does not have at zero.
_RIDGE = 1e-6
# A score counts as a sum of effects if the fit leaves no more than this share of its variance.
_MOST_UNEXPLAINED = 0.03
# So many inputs show which smooth latents a site erases, even if some have a gap there.
_INPUTS_TRIED = 8
# Each mode has tilts of its own, so their number bounds the memory.
_MOST_MODES = 12
# Choices are first drawn into a pool of this size to be ranked, which costs no call.
_POOL_DRAWS = 2048
# The pool comes from tilts under which the choices' mean effect is these multiples of the gap to
# failure, or of their largest effect if that is smaller.
_AIMS = (0.2, 0.45, 0.7, 0.95)
# The logarithm of a tilt's strength is sought within this distance of zero, in so many halvings.
_STRENGTH_RANGE = 12.0
_HALVINGS = 14
# This share of the draws goes by the root of the fitted chances, in case the fit is off.
_EVENED_SHARE = 0.2
# Sampling goes in so many rounds of so many draws at most.
_MOST_ROUNDS = 4
_ROUND_DRAWS = 128
# It ends sooner with this many effective samples, which give about ±0.1 decades.
_ENOUGH_SAMPLES = 64
# A result that rests on fewer is flagged.
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class _LinearScore(Rows):
    """The fit of each mode's score.

    Attributes:
        intercept: The score without any noise, [inputs, modes].
        slope: That in the smooth latents, [inputs, modes, smooth].
        effects: What each choice adds, [inputs, modes, choices, sites]. Choice 0 adds nothing.
        erases: One where a site's change erases a smooth latent, [inputs, sites, smooth].
        residual: The standard deviation of what the fit leaves, [inputs, modes].
        unexplained: The largest share of any mode's variance that this is, [inputs].
    """

    intercept: Tensor
    slope: Tensor
    effects: Tensor
    erases: Tensor
    residual: Tensor
    unexplained: Tensor


@dataclass(frozen=True)
class _ChoicePool(Rows):
    """Choices of all sites, and what the fit says of each.

    Attributes:
        choices: They are [inputs, pool, sites].
        log_weight: ln of the share of the noise that each stands for, [inputs, pool].
        distance: How far each mode's plane then is, in standard deviations; [inputs, pool, modes].
        log_chance: ln of the fitted chance of failing by each mode, in that shape too.
    """

    choices: Tensor
    log_weight: Tensor
    distance: Tensor
    log_chance: Tensor

    @property
    def shares(self) -> Tensor:
        """The share of the fitted p that each entry has."""
        return (self.log_weight + self.log_chance.logsumexp(-1)).softmax(1)

    @property
    def relative_error(self) -> Tensor:
        """The standard error of p that comes from the randomness of the pool, over p."""
        return (self.shares.square().sum(1) - 1 / _POOL_DRAWS).clamp(min=0).sqrt()


def sample_by_regression(problem: Problem) -> Outcome:
    """Estimate the inputs whose score is nearly a sum of effects, and leave the others flagged."""
    mixed = MixedLatent.of(problem.noise_map, problem.zeros(1, 0))
    coefficients = 1 + len(mixed.smooth_places) + sum(mixed.most_options())
    draws = max(_FEWEST_FITTING_DRAWS, _DRAWS_A_COEFFICIENT * coefficients)
    if draws > _FITTING_SHARE * problem.common_calls_left or problem.modes > _MOST_MODES:
        return Outcome.unknown(problem)
    return in_groups(
        problem,
        _POOL_DRAWS * problem.modes,
        lambda rows: _run_group(problem.take(rows), mixed.take(rows), draws),
    )


def _run_group(problem: Problem, mixed: MixedLatent, fitting_draws: int) -> Outcome:
    outcome = Outcome.unknown(problem)
    if fitting_draws >= problem.common_calls_left:
        return outcome  # A group that starts again for lack of memory has spent some of its calls.
    fit = _fitted(problem.exploring(), mixed, fitting_draws)
    rows = where_true(fit.unexplained <= _MOST_UNEXPLAINED)
    if len(rows):
        outcome.put(rows, _sample(problem.take(rows), mixed.take(rows), fit.take(rows)))
    return outcome


# The fit


def _fitted(problem: Problem, mixed: MixedLatent, count: int) -> _LinearScore:
    """Regress each mode's score on wide draws, in which a site takes all its choices alike."""
    smooth = _WIDENING * problem.random.normal(len(problem), count, len(mixed.smooth_places))
    exists = _log_chances(mixed).isfinite()
    choices = _drawn(problem, exists[:, None] / exists.sum(1, keepdim=True)[:, None], count)
    scores = problem.mode_scores(mixed.latents(smooth, choices)).double()

    option, site = exists[:, 1:].any(0).nonzero().unbind(1)
    is_chosen = choices[..., site] == option + 1
    ones = scores.new_ones(len(problem), count, 1)
    erases = _erasures(problem, mixed).expand(len(problem), -1, -1)
    felt = smooth.double() * _are_felt(choices, erases)
    design = torch.cat([ones, felt, is_chosen.double()], -1)
    ridge = _RIDGE * torch.eye(design.shape[-1], device=design.device, dtype=design.dtype)
    coefficients = torch.linalg.solve(design.mT @ design + ridge, design.mT @ scores)
    variance = (scores - design @ coefficients).square().sum(1) / (count - design.shape[-1])

    intercept, slope, of_options = coefficients.mT.split([1, smooth.shape[-1], len(site)], -1)
    effects = scores.new_zeros(len(problem), problem.modes, *exists.shape[1:])
    effects[:, :, option + 1, site] = of_options
    # A mode that never moves needs no fit. If none does, the draws have shown nothing.
    moves = scores.amax(1) > scores.amin(1)
    unexplained = (variance / scores.var(1)).where(moves, 0).amax(1).where(moves.any(1), math.inf)
    return _LinearScore(intercept[..., 0], slope, effects, erases, variance.sqrt(), unexplained)


def _erasures(problem: Problem, mixed: MixedLatent) -> Tensor:
    """Return one for each smooth latent that stops moving once a site changes, [sites, smooth]."""
    tried = problem.take(slice(0, _INPUTS_TRIED))
    of_the_tried = mixed.take(slice(0, _INPUTS_TRIED))
    count = len(mixed.smooth_places)
    # The first draw is without smooth noise, and each other moves one latent far.
    smooth = tried.zeros(1 + count, count)
    smooth[:, 1:] = LATENT_LIMIT * torch.eye(count, device=smooth.device)

    def moves_under(choices: Tensor) -> Tensor:
        noisy = tried.noise_map(of_the_tried.latents(smooth, choices.expand(*smooth.shape[:2], -1)))
        return differs(noisy[:, 1:], noisy[:, :1]).any(2)

    sites = len(mixed.site_places)
    moves_alone = moves_under(smooth.new_zeros(sites))
    erases = smooth.new_zeros(sites, count, dtype=torch.float64)
    for site, one_change in enumerate(torch.eye(sites, device=smooth.device)):
        erases[site] = (moves_alone & ~moves_under(one_change)).any(0)
    return erases


def _are_felt(choices: Tensor, erases: Tensor) -> Tensor:
    """Mark the smooth latents [inputs, draws, smooth] that the `choices` of each draw spare."""
    return (choices > 0).double() @ erases == 0


def _log_chances(mixed: MixedLatent) -> Tensor:
    """Return ln of the chance of each choice at each site, [inputs, choices, sites]."""
    rate = mixed.rate.double()
    choices = torch.arange(1 + max(mixed.most_options(), default=0), device=rate.device)[:, None]
    return log_chance_of(choices, rate, mixed.options)


def _drawn(problem: Problem, chances: Tensor, count: int) -> Tensor:
    """Draw `count` choices from each law of `chances` [inputs, laws, choices, sites].

    The result is [inputs, laws · count, sites]. The draws of each site are stratified, so that the
    fit meets every one of its choices.
    """
    cumulative = running_sum(chances.double().mT)
    order, offset = problem.random.uniform(2, *cumulative.shape[:-1], count)
    uniform = (order.argsort(-1) + offset.double()) / count
    # Neither rounding nor a draw of zero may give a site a choice that it does not have.
    targets = (uniform * cumulative[..., -1:]).clamp(min=1e-300)
    return torch.searchsorted(cumulative.contiguous(), targets).mT.flatten(1, 2)


def _sum_over_sites(table: Tensor, choices: Tensor) -> Tensor:
    """Add up what `choices` pick of a table [inputs, columns, choices, sites], for each column."""
    sums = [column.gather(1, choices).sum(-1) for column in table.unbind(1)]
    return torch.stack(sums, -1)


# The pool


def _pool(problem: Problem, mixed: MixedLatent, fit: _LinearScore) -> _ChoicePool:
    """Draw choices from the noise and from tilts toward each mode, and rank them by the fit."""
    log_chances = _log_chances(mixed)[:, None]
    tilts = [_tilted(log_chances, fit, aim) for aim in _AIMS]
    log_laws = torch.cat([log_chances, *tilts], 1)
    choices = _drawn(problem, log_laws.exp(), _POOL_DRAWS // log_laws.shape[1])
    under_each_law = _sum_over_sites(log_laws, choices)
    log_mixture = under_each_law.logsumexp(-1) - math.log(log_laws.shape[1])
    log_weight = under_each_law[..., 0] - log_mixture - math.log(choices.shape[1])

    gap = -(fit.intercept[:, None] + _sum_over_sites(fit.effects, choices))
    steepness = (_are_felt(choices, fit.erases).double() @ fit.slope.square().mT).sqrt()
    spread = steepness.hypot(fit.residual[:, None]).clamp(min=1e-100)
    log_chance = torch.special.log_ndtr(-(gap / spread).clamp(max=LATENT_LIMIT))
    # The smooth latents close only their share of the gap, and what the fit leaves does the rest.
    distance = gap * steepness / spread.square()
    return _ChoicePool(choices, log_weight, distance.clamp(0, LATENT_LIMIT), log_chance)


def _tilted(log_chances: Tensor, fit: _LinearScore, aim: float) -> Tensor:
    """Return for each mode the law of the choices whose mean effect meets one of `_AIMS`."""
    effects = fit.effects.masked_fill(log_chances.isinf(), 0)
    reach = effects.amax(2).sum(-1).minimum(-fit.intercept).clamp(min=1e-300)
    shares = effects / reach[..., None, None]

    def law(log_strength: Tensor) -> Tensor:
        return (log_chances + log_strength.exp()[..., None, None] * shares).log_softmax(2)

    log_strength = torch.zeros_like(reach)
    for halving in range(1, _HALVINGS + 1):
        falls_short = (law(log_strength).exp() * shares).sum((2, 3)) < aim
        step = _STRENGTH_RANGE / 2**halving
        log_strength = log_strength + torch.where(falls_short, step, -step)
    # Where no choice leads toward failure, or none is needed, the noise itself serves.
    return law(log_strength).where((reach > 1e-300)[..., None, None], log_chances)


# The samples


def _sample(problem: Problem, mixed: MixedLatent, fit: _LinearScore) -> Outcome:
    """Draw rounds until each input's interval is narrow enough, or its calls have run out."""
    pool = _pool(problem, mixed, fit)
    sums = WeightSums.empty(problem)
    for _ in range(_MOST_ROUNDS):
        rows = where_true((sums.effective_size < _ENOUGH_SAMPLES) & (problem.calls_left > 0))
        if not len(rows):
            break
        running = problem.take(rows)
        count = min(_ROUND_DRAWS, running.common_calls_left)
        log_weights = _round(running, mixed.take(rows), pool.take(rows), fit.take(rows), count)
        sums.put(rows, sums.take(rows).add(log_weights))
    outcome = sums.outcome(_FEWEST_SAMPLES)
    # The samples cannot show the error of the pool that they are drawn from.
    margin = Z_95 * pool.relative_error
    outcome.revise(outcome.trusted, log_lower=outcome.log_lower - margin)
    outcome.raise_upper_end(margin)
    return outcome


def _round(
    problem: Problem, mixed: MixedLatent, pool: _ChoicePool, fit: _LinearScore, count: int
) -> Tensor:
    """Make `count` draws, and return their ln weights, with -inf for the safe ones."""
    roots = pool.shares.sqrt()
    shares = pool.shares.lerp(roots / roots.sum(1, keepdim=True), _EVENED_SHARE)
    entry = resample(shares, count, problem.random)
    distance = pick(pool.distance, entry)
    log_mode_shares = pick(pool.log_chance, entry).log_softmax(-1)
    mode = resample(log_mode_shares.exp().flatten(0, 1), 1, problem.random).view(-1, count)

    choices = pick(pool.choices, entry)
    directions = unit(fit.slope[:, None] * _are_felt(choices, fit.erases)[:, :, None])
    centers = directions * distance[..., None]
    center = centers.take_along_dim(mode[..., None, None], 2)[:, :, 0]
    smooth = center.to(problem.random.dtype) + problem.random.normal(*center.shape)
    # A draw weighs what its entry stands for, over the chance of picking that entry, and over the
    # density of the modes' shifted normals relative to the noise.
    log_ratios = (centers * (smooth.double()[:, :, None] - centers / 2)).sum(-1)
    log_weights = pick(pool.log_weight - shares.log(), entry)
    log_weights = log_weights - (log_ratios + log_mode_shares).logsumexp(-1)
    is_safe = problem.scores(mixed.latents(smooth, choices)) < 0
    return log_weights.masked_fill(is_safe, -math.inf)
