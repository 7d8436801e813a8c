"""Importance sampling for a sparse noise, tilted by what each change does alone.

A rare failure takes several of the few changes that matter most. Splitting draws those by luck,
and a run that is short of luck ends low. Where the calls pay for trying every change once, the
strong ones are known, and are drawn more often with exact weights. That works as far as their
effects add up, which a trial shows before the samples are drawn.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.retries import keep_better
from lightning_reliability.methods.sampling.weights import WeightSums, resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.sparse import SparseMap, log_chance_of
from lightning_reliability.tensors.gaps import differs
from lightning_reliability.tensors.rows import Rows, even_slices, pick, running_sum, where_true

# By the end of the trial, an input has taken at most this share of its calls, so that splitting
# can still follow.
_TRIAL_SHARE = 0.5
# An input has at most this many effects, one for each mode and change, which bounds the memory.
_MOST_EFFECTS = 2**17
# The plain draws of the start number this many, as do the trial's aimed draws and its blind ones.
_TRIAL_DRAWS = 64
# Each mode has tilts that aim at these shares of the way to failure.
_AIMS = (0.75, 1.05)
# This share of the draws favours no change and only makes more of them, by so many standard
# deviations. They show a way to fail that no single change leads to.
_BLIND_SHARE = 0.125
_BLIND_DEVIATIONS = 4.0
# What the effects do not explain may raise ln p by this much. MLPs and small CNNs mostly stay below
# 2. ResNet-20 is mostly near 4, and its weights are too uneven to be of use.
_MOST_MISMATCH = 2.5
# Sampling goes in rounds of this many draws, and ends at the second number.
_ROUND_DRAWS = 128
_MOST_DRAWS = 3000
# It ends sooner with this many effective samples, which give about ±0.1 decades.
_ENOUGH_SAMPLES = 64
# A result that rests on fewer is flagged.
_FEWEST_SAMPLES = 10
# The logarithm of a tilt's strength is sought within this distance of zero, in so many halvings.
_STRENGTH_RANGE = 8.0
_HALVINGS = 12


@dataclass(frozen=True)
class _ChangeEffects(Rows):
    """What each choice at each site does alone. Choice 0 leaves the site as it is.

    Attributes:
        log_chance: ln of the chance of each choice under the noise, [inputs, choices, sites].
        gap: How far each mode's score is from failure without noise, [inputs, 1, modes].
        shares: The share of that gap which a choice closes, [inputs, modes, choices, sites].
    """

    log_chance: Tensor
    gap: Tensor
    shares: Tensor


@dataclass(frozen=True)
class _SiteTilts(Rows):
    """A mixture of laws, under each of which the sites are independent.

    Attributes:
        log_weight: ln of each law's share of the draws, [inputs, laws]. The first is the blind one.
        log_ratio: ln of a choice's chance over the noise's, [inputs, laws, choices, sites].
        cumulative: The chance of each choice or a lower one, in the same shape.
        strength: How many nats the weights fall over one whole gap, [inputs].
    """

    log_weight: Tensor
    log_ratio: Tensor
    cumulative: Tensor
    strength: Tensor

    def laws(self, problem: Problem, count: int) -> Tensor:
        """Choose the laws of `count` draws from the mixture, [inputs, count]."""
        return resample(self.log_weight.exp(), count, problem.random)

    def draw(self, problem: Problem, law: Tensor) -> Tensor:
        """Draw choices [inputs, count, sites], each from its `law` [inputs, count]."""
        uniform = problem.random.uniform(*law.shape, 1, problem.dim)
        choices = (uniform > pick(self.cumulative[:, :, :-1], law)).sum(2)
        # Rounding must not give a site an option that it does not have.
        sites = _sites(problem)
        return choices.minimum((sites.options * (sites.rate > 0)).long())

    def log_weights(self, choices: Tensor) -> Tensor:
        """Return ln of the chance of `choices` under the noise, over that under the mixture."""
        return -(_sum_over_sites(self.log_ratio, choices) + self.log_weight[:, None]).logsumexp(-1)


def tilt_or_split(problem: Problem) -> Outcome:
    """Tilt a sparse noise by the effects of single changes, and split where that does not suit."""
    # An input that has spent more would leave the others only small levels.
    fewest_calls = (1 - _TRIAL_SHARE) * problem.calls_left
    outcome = _sample_by_effects(problem)
    if len(rows := where_true(~outcome.trusted & (problem.calls_left >= fewest_calls))):
        keep_better(outcome, rows, subset_simulation(problem.take(rows)))
    return outcome


def _sample_by_effects(problem: Problem) -> Outcome:
    """Estimate the inputs that this method suits, and leave the others flagged."""
    if not isinstance(problem.noise_map, SparseMap):
        return Outcome.unknown(problem)
    num_choices = 1 + int(problem.noise_map.options.max())
    if num_choices * problem.dim * problem.modes > _MOST_EFFECTS:
        return Outcome.unknown(problem)
    latents_held = num_choices * (_ROUND_DRAWS + 2 * len(_AIMS) * problem.modes)
    return in_groups(
        problem, latents_held, lambda rows: _run_group(problem.take(rows), num_choices)
    )


def _run_group(problem: Problem, num_choices: int) -> Outcome:
    """Measure the effects of one group of inputs, and sample those whose effects add up."""
    outcome = Outcome.unknown(problem)
    rows = _suited_rows(problem, num_choices)
    if not len(rows):
        return outcome

    suited = problem.take(rows)
    effects = _measure_effects(suited, num_choices)
    gain, mismatch = _trial(suited, effects)
    additive = where_true((gain > 0) & (mismatch <= _MOST_MISMATCH))
    if len(additive):
        tilts = _tilts_for(effects.take(additive), gain[additive])
        outcome.put(rows[additive], _sample(suited.take(additive), tilts))
    return outcome


def _suited_rows(problem: Problem, num_choices: int) -> Tensor:
    """Return the rows that can pay for every single change, and whose failure is rare."""
    num_changes = _alters_the_input(problem, num_choices).sum((1, 2))
    # One more call is without noise.
    can_pay = num_changes + 1 + 3 * _TRIAL_DRAWS <= _TRIAL_SHARE * problem.calls_left
    rows = where_true(can_pay & (problem.clean.scores[problem.index] < 0))
    if not len(rows):
        return rows
    scores = problem.take(rows).plain_scores(_TRIAL_DRAWS).amax(-1)
    highest = scores.amax(1)
    # Where all scores tie, single changes would show no more.
    return rows[(highest < 0) & (highest > scores.amin(1))]


def _sites(problem: Problem) -> SparseMap:
    assert isinstance(problem.noise_map, SparseMap)
    return problem.noise_map


def _every_choice(problem: Problem, num_choices: int) -> Tensor:
    """Return each choice at each site, [inputs, choices, sites]."""
    choices = torch.arange(num_choices, device=problem.index.device)[:, None]
    return problem.zeros(num_choices, problem.dim) + choices


def _log_chances(problem: Problem, num_choices: int) -> Tensor:
    """Return ln of the chance of each choice at each site, [inputs, choices, sites]."""
    sites = _sites(problem)
    return log_chance_of(_every_choice(problem, num_choices), sites.rate, sites.options)


def _alters_the_input(problem: Problem, num_choices: int) -> Tensor:
    """Mark the choices that are worth a call. Pepper on a black pixel is not."""
    values = _sites(problem).changed(_every_choice(problem, num_choices))
    return differs(values, values[:, :1]) & _log_chances(problem, num_choices).isfinite()


def _mode_scores(problem: Problem, choices: Tensor) -> Tensor:
    return problem.mode_scores(_sites(problem).latents(choices.to(problem.random.dtype)))


def _measure_effects(problem: Problem, num_choices: int) -> _ChangeEffects:
    """Try every change alone, with all inputs in the same model calls."""
    clean_scores = _mode_scores(problem, problem.zeros(1, problem.dim))
    owner, choice, site = _alters_the_input(problem, num_choices).nonzero().unbind(1)
    shares = problem.zeros(num_choices, problem.dim, problem.modes)
    for part in even_slices(len(owner), problem.batch_size):
        batch = problem.take(owner[part])
        choices = batch.zeros(batch.dim).long().scatter_(1, site[part, None], choice[part, None])
        closed = 1 - _mode_scores(batch, choices[:, None]) / clean_scores[owner[part]]
        shares[owner[part], choice[part], site[part]] = closed[:, 0].to(shares.dtype)
    # A change that fails alone can do no more, and would else be drawn too seldom.
    shares = shares.nan_to_num(0.0).clamp(-1, 1).permute(0, 3, 1, 2).contiguous()
    return _ChangeEffects(_log_chances(problem, num_choices), -clean_scores, shares)


def _sum_over_sites(table: Tensor, choices: Tensor) -> Tensor:
    """Add up what `choices` pick of a table [inputs, columns, choices, sites], for each column."""
    numbers = torch.arange(table.shape[2], device=choices.device)[:, None]
    is_picked = (choices[:, :, None] == numbers).to(table.dtype)
    return is_picked.flatten(2) @ table.flatten(2).mT


def _trial(problem: Problem, effects: _ChangeEffects) -> tuple[Tensor, Tensor]:
    """Hold the scores of some tilted draws against the sums of their effects.

    Returns the factor by which the changes together do more than that sum, and the nats by which
    the rest could raise p.
    """
    tilts = _tilts_for(effects, gain=problem.zeros() + 1)
    laws = tilts.laws(problem, _TRIAL_DRAWS)
    choices = tilts.draw(problem, torch.cat([laws, torch.zeros_like(laws)], 1))
    predicted = _sum_over_sites(effects.shares, choices).amax(-1)
    found = (1 + _mode_scores(problem, choices) / effects.gap).amax(-1).to(predicted.dtype)
    gain = (found * predicted).sum(1) / predicted.square().sum(1)
    unexplained = tilts.strength[:, None] * (found / gain[:, None] - predicted)
    return gain, unexplained.logsumexp(1) - math.log(2 * _TRIAL_DRAWS)


def _tilts_for(effects: _ChangeEffects, gain: Tensor) -> _SiteTilts:
    """Return tilts toward each mode, which share the draws by Chernoff's bound on its chance."""
    log_chance = effects.log_chance[:, None]
    exponents = []
    log_bounds = []
    strengths = []
    for aim in _AIMS:
        goal = aim / gain[:, None]
        strength = _strength_that_reaches(goal, effects)
        exponents.append(strength[..., None, None] * effects.shares)
        log_bounds.append((log_chance + exponents[-1]).logsumexp(2).sum(2) - strength * goal)
        strengths.append(strength)
    mode_share = log_bounds[-1].softmax(1)
    aimed_share = (1 - _BLIND_SHARE) / len(_AIMS) * mode_share.repeat(1, len(_AIMS))
    share = torch.cat([torch.full_like(aimed_share[:, :1], _BLIND_SHARE), aimed_share], 1)

    exponent = torch.cat([_blind_exponent(effects.log_chance)[:, None], *exponents], 1)
    log_ratio = exponent - (log_chance + exponent).logsumexp(2, keepdim=True)
    return _SiteTilts(
        log_weight=share.log(),
        log_ratio=log_ratio,
        cumulative=running_sum((log_chance + log_ratio).exp().mT).mT,
        strength=(mode_share * strengths[-1]).sum(1),
    )


def _strength_that_reaches(goal: Tensor, effects: _ChangeEffects) -> Tensor:
    """Return for each mode the tilt under which its effects add up to `goal` on average."""
    log_strength = torch.zeros_like(effects.shares[:, :, 0, 0])
    for halving in range(1, _HALVINGS + 1):
        exponent = log_strength.exp()[..., None, None] * effects.shares
        chance = (effects.log_chance[:, None] + exponent).softmax(2)
        falls_short = (chance * effects.shares).sum((2, 3)) < goal
        step = _STRENGTH_RANGE / 2**halving
        log_strength = log_strength + torch.where(falls_short, step, -step)
    return log_strength.exp()


def _blind_exponent(log_chance: Tensor) -> Tensor:
    """Return the exponent of a tilt that raises the odds of all changes alike."""
    usual_changes = log_chance[:, 1:].exp().sum((1, 2), keepdim=True)
    exponent = torch.zeros_like(log_chance)
    exponent[:, 1:] = (_BLIND_DEVIATIONS / usual_changes.sqrt()).log1p()
    return exponent


def _sample(problem: Problem, tilts: _SiteTilts) -> Outcome:
    """Draw rounds until each input's interval is narrow enough, or its calls have run out."""
    sums = WeightSums.empty(problem)
    for _ in range(_MOST_DRAWS // _ROUND_DRAWS):
        rows = where_true((sums.effective_size < _ENOUGH_SAMPLES) & (problem.calls_left > 0))
        if not len(rows):
            break
        running = problem.take(rows)
        running_tilts = tilts.take(rows)
        count = min(_ROUND_DRAWS, running.common_calls_left)
        choices = running_tilts.draw(running, running_tilts.laws(running, count))
        is_safe = _mode_scores(running, choices).amax(-1) < 0
        log_weights = running_tilts.log_weights(choices).masked_fill(is_safe, -math.inf)
        sums.put(rows, sums.take(rows).add(log_weights))
    return sums.outcome(_FEWEST_SAMPLES)
