"""Importance sampling for a bounded noise of few latents, such as a camera's pose.

Sobol points cover the whole noise. If none fails, a climb looks for a failure or for the score's
summit. Later rounds draw around the failures and the near failures that have been seen.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.methods.gradient_free.climbing import Climb, climb
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import short_plain_run
from lightning_reliability.methods.sampling.weights import WeightSums, binomial_outcome, resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.gaps import gaps_as_zeros, has_gaps
from lightning_reliability.tensors.rows import pick, where_true

# With fewer calls than this an input only gets plain draws, and it never takes more than the most.
_FEWEST_CALLS = 60
_MOST_CALLS = 4000
# These shares of them go to Sobol points and to a climb. The rounds get what is left.
_COVERING_SHARE = 0.4
_CLIMBING_SHARE = 0.2
_ROUNDS = 5
# A climb's failure lies far out. So many points on the way back find a likelier one.
_ON_THE_WAY_BACK = 8
# With this many failures among the Sobol points, they are the answer.
_ENOUGH_HITS = 40
# A round draws around so many failures, and so many of the best other points.
_FAILING_CENTERS = 12
_OTHER_CENTERS = 4
# Each centre has kernels of these widths, for narrow regions and for tails.
_WIDTHS = (0.15, 0.4, 1.0)
# A region that no point has come near is unseen by the weights. The upper end has room for one.
_UNSEEN_NATS = math.log(2)
# Latents this far out are at the edge of a bounded noise, in single precision.
_EDGE = 8.0
# Twice as far out, a bounded noise has grown by less than this share.
_MOST_GROWTH = 1e-3


def is_bounded(problem: Problem) -> bool:
    """Return whether the noise stops growing with its latent. It takes no model call."""
    # One input can stand for all, unless its gaps hide a part of the noise.
    tried = problem if has_gaps(problem.clean.inputs) else problem.take(slice(0, 1))
    axes = torch.eye(problem.dim, device=problem.index.device, dtype=problem.random.dtype)
    u = _EDGE * torch.cat([axes, -axes]).expand(len(tried), -1, -1)
    at_the_edge = tried.noise_map(u)
    # Each latent is judged by itself, since the columns of a table have units of their own.
    growth_beyond = gaps_as_zeros(tried.noise_map(2 * u) - at_the_edge).abs().amax(-1)
    growth_within = gaps_as_zeros(at_the_edge - tried.noise_map(0 * u)).abs().amax(-1)
    return bool((growth_beyond < _MOST_GROWTH * growth_within + 1e-30).all())


def sample_few_latents(problem: Problem) -> Outcome:
    """Count the failures among Sobol points, and look further where they are few or none."""
    calls = min(problem.common_calls_left, _MOST_CALLS)
    if calls < _FEWEST_CALLS:
        return short_plain_run(problem, Doubt.OUT_OF_CALLS, calls)
    num_points = int(_COVERING_SHARE * calls)
    calls_left = calls - num_points
    points = _sobol_points(problem, num_points)
    scores = problem.counted(problem.mode_scores(points)).amax(-1)
    hits = (scores >= 0).sum(1).double()
    outcome = binomial_outcome(hits, problem.full(num_points))

    rows = where_true((hits > 0) & (hits < _ENOUGH_HITS))
    if len(rows):
        equal_weights = torch.zeros_like(scores[rows], dtype=torch.float64)
        sampled = _sample_around_failures(
            problem.take(rows), points[rows], scores[rows], equal_weights, calls_left
        )
        outcome.put(rows, sampled)

    rows = where_true(hits == 0)
    if len(rows):
        unbroken = problem.take(rows)
        climbing_calls = int(_CLIMBING_SHARE * calls)
        end = climb(unbroken, points[rows], scores[rows], climbing_calls)
        climbed = _outcome_of_a_climb(
            unbroken, end, points[rows], scores[rows], calls_left - climbing_calls
        )
        outcome.put(rows, climbed)
    return outcome


def _sobol_points(problem: Problem, count: int) -> Tensor:
    """Return Sobol points as latents [rows, count, dim].

    Each row's points are shifted at random, which makes every one a draw of the noise.
    """
    seed = int(problem.random.uniform(1) * 2**24)
    points = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=seed).draw(count)
    shift = problem.random.uniform(len(problem), 1, problem.dim)
    places = (points.to(shift) + shift) % 1
    # A place of zero would be an infinite latent.
    return normal.quantile(places.clamp(min=1e-7))


def _outcome_of_a_climb(
    problem: Problem, end: Climb, points: Tensor, scores: Tensor, calls: int
) -> Outcome:
    """Return the outcome of inputs that none of the Sobol `points` broke, in so many more calls."""
    # Without a failure or a clear summit, only the bound of those points is known.
    outcome = binomial_outcome(problem.full(0.0), problem.full(points.shape[1]))

    never = problem.full(-math.inf)
    safe = where_true(end.is_safe)
    outcome.put(safe, Outcome.of(never, never, never).take(safe))

    rows = where_true(end.score >= 0)
    if len(rows):
        broken = problem.take(rows)
        shares = torch.arange(1, _ON_THE_WAY_BACK + 1).to(points) / (_ON_THE_WAY_BACK + 1)
        way_back = end.top[rows] * shares[:, None]
        points = torch.cat([points[rows], way_back, end.top[rows]], 1)
        scores = torch.cat([scores[rows], broken.scores(way_back), end.score[rows, None]], 1)
        # These points are no draws, so their density stands in for a weight. It only picks centres.
        log_weights = -points.double().square().sum(-1) / 2
        calls -= _ON_THE_WAY_BACK
        outcome.put(rows, _sample_around_failures(broken, points, scores, log_weights, calls))
    return outcome


def _sample_around_failures(
    problem: Problem, points: Tensor, scores: Tensor, log_weights: Tensor, calls: int
) -> Outcome:
    """Estimate p by importance sampling around `points`, of which one fails in each row at least.

    Each round picks its centres by weight among all failures so far, its own earlier draws too.
    """
    # The first points' near failures may lead to other regions.
    safe_scores = scores.masked_fill(scores >= 0, -math.inf)
    near_failures = pick(points, safe_scores.topk(_OTHER_CENTERS).indices)
    sums = WeightSums.empty(problem)
    for _ in range(_ROUNDS):
        failure_weights = log_weights.masked_fill(scores < 0, -math.inf).softmax(1)
        failures = pick(points, resample(failure_weights, _FAILING_CENTERS, problem.random))
        centers = torch.cat([failures, near_failures], 1)
        draws, draw_log_weights = _draw_around(problem, centers, calls // _ROUNDS)
        draw_scores = problem.scores(draws)
        sums = sums.add(draw_log_weights.masked_fill(draw_scores < 0, -math.inf))

        points = torch.cat([points, draws], 1)
        scores = torch.cat([scores, draw_scores], 1)
        log_weights = torch.cat([log_weights, draw_log_weights], 1)
    outcome = sums.outcome()
    outcome.raise_upper_end(_UNSEEN_NATS)
    return outcome


def _draw_around(problem: Problem, centers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Draw from normals at the `centers` and from the noise. Returns the draws and log weights."""
    # The mixture's first normal is the noise itself, which bounds every weight. Then comes one of
    # each width at each centre.
    origin = torch.zeros_like(centers[:, :1])
    means = torch.cat([origin, centers.repeat(1, len(_WIDTHS), 1)], 1)
    kernel_widths = centers.new_tensor(_WIDTHS).repeat_interleave(centers.shape[1])
    widths = torch.cat([kernel_widths.new_ones(1), kernel_widths])

    chosen = resample(problem.full(1.0, len(widths)), count, problem.random)
    draws = pick(means, chosen) + widths[chosen, None] * problem.draw(count)

    squared_distances = (draws[:, :, None] - means[:, None]).square().sum(-1).double()
    log_factors = -math.log(len(widths)) - problem.dim * widths.log()
    log_mixture = (log_factors - squared_distances / widths.square() / 2).logsumexp(-1)
    return draws, -draws.double().square().sum(-1) / 2 - log_mixture
