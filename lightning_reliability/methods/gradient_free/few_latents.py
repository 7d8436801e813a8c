"""Importance sampling for a bounded noise of few latents, such as a camera's pose.

Sobol points cover the whole noise. If none fails, a climb looks for a failure or for the score's
summit. Later rounds draw around the failures and the near failures that have been seen.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.methods.gradient_free.climbing import climb
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_look
from lightning_reliability.methods.sampling.weights import WeightSums, binomial_outcome, resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import pick, where_true

# The most calls of one input.
MOST_CALLS = 4000
# The shares of them for Sobol points and for a climb. The rounds get what is left.
_COVERING = 0.4
_CLIMBING = 0.2
_ROUNDS = 5
# A climb's failure lies far out. So many points on the way back find a likelier one.
_ON_THE_WAY_BACK = 8
# No draw's weight is so many nats below that of such a point.
_BEHIND_ANY_DRAW = 100
_FEWEST_CALLS = 60
# With this many failures among the Sobol points, they are the answer.
_ENOUGH_HITS = 40
# A round draws around so many failures, and so many of the best other points.
_FAILING_CENTERS, _OTHER_CENTERS = 12, 4
# Each centre has kernels of these widths, for narrow regions and for tails.
_WIDTHS = (0.15, 0.4, 1.0)
# The share of a round that comes from the noise itself, which bounds every weight.
_DEFENSIVE = 0.1
# Fewer effective samples are flagged.
_FEWEST_SIZE = 4
# A region that no point has come near is unseen by the weights. The upper end has room for one.
_UNSEEN_NATS = math.log(2)
# Latents this far out are at the edge of a bounded noise, in single precision.
_EDGE = 8.0


def is_bounded(problem: Problem) -> bool:
    """Whether the noise stops growing with its latent. It takes no model call."""
    first = problem.take(slice(0, 1))
    signs = torch.eye(problem.dim, device=first.index.device, dtype=first.random.dtype)
    u = _EDGE * torch.cat([signs, -signs])[None]
    near, far, clean = first.noise(u), first.noise(2 * u), first.noise(0 * u)
    return bool((far - near).abs().max() < 1e-3 * (near - clean).abs().max() + 1e-30)


def few_latents(problem: Problem) -> Outcome:
    calls = min(problem.common_calls_left, MOST_CALLS)
    if calls < _FEWEST_CALLS:
        return plain_look(problem, Doubt.OUT_OF_CALLS, calls)
    count = int(_COVERING * calls)
    u = _sobol(problem, count)
    score = problem.counted(problem.mode_scores(u)).amax(-1)
    hits = (score >= 0).sum(1).double()
    outcome = binomial_outcome(hits, problem.full(count))
    left = calls - count
    if len(rows := where_true((hits > 0) & (hits < _ENOUGH_HITS))):
        outcome.put(rows, _guided(problem.take(rows), u[rows], score[rows], left))
    if len(rows := where_true(hits == 0)):
        climbing = int(_CLIMBING * calls)
        found = _after_a_climb(problem.take(rows), u[rows], score[rows], climbing, left - climbing)
        outcome.put(rows, found)
    return outcome


def _after_a_climb(
    problem: Problem, u: Tensor, score: Tensor, climbing_calls: int, later_calls: int
) -> Outcome:
    """The outcome of inputs that none of the Sobol points `u` has broken."""
    end = climb(problem, u, score, climbing_calls)
    # Without a failure or a clear summit, only the bound of those points is known.
    outcome = binomial_outcome(problem.full(0.0), problem.full(u.shape[1]))
    never = problem.full(-math.inf)
    safe = where_true(end.is_safe)
    outcome.put(safe, Outcome.of(never, never, never).take(safe))
    if len(rows := where_true(end.score >= 0)):
        part = problem.take(rows)
        shares = torch.arange(1, _ON_THE_WAY_BACK + 1).to(u) / (_ON_THE_WAY_BACK + 1)
        way_back = end.top[rows] * shares[:, None]
        starts = torch.cat([u[rows], way_back, end.top[rows]], 1)
        scores = torch.cat([score[rows], part.scores(way_back), end.score[rows, None]], 1)
        # These points are no draws. The likelier of them lead, and only until a draw has failed.
        log_weight = -starts.double().square().sum(-1) / 2 - _BEHIND_ANY_DRAW
        outcome.put(rows, _guided(part, starts, scores, later_calls - _ON_THE_WAY_BACK, log_weight))
    return outcome


def _sobol(problem: Problem, count: int) -> Tensor:
    """Each row's points are shifted at random, which makes every one a draw of the noise."""
    seed = int(problem.random.uniform(1) * 2**24)
    points = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=seed).draw(count)
    shift = problem.random.uniform(len(problem), 1, problem.dim)
    return normal.quantile(((points.to(shift) + shift) % 1).clamp(min=1e-7))


def _guided(
    problem: Problem, u: Tensor, score: Tensor, calls: int, log_weight: Tensor | None = None
) -> Outcome:
    """Importance sampling around points `u`, of which at least one fails in each row."""
    if log_weight is None:
        log_weight = torch.zeros_like(score, dtype=torch.float64)
    # The first points' near failures may lead to other regions.
    near_failures = pick(u, score.masked_fill(score >= 0, -math.inf).topk(_OTHER_CENTERS).indices)
    sums = WeightSums.empty(problem)
    for _ in range(_ROUNDS):
        failing = log_weight.masked_fill(score < 0, -math.inf).softmax(1)
        failures = pick(u, resample(failing, _FAILING_CENTERS, problem.random))
        draws, weights = _around(problem, torch.cat([failures, near_failures], 1), calls // _ROUNDS)
        scores = problem.scores(draws)
        sums = sums.add(weights.masked_fill(scores < 0, -math.inf))
        u = torch.cat([u, draws], 1)
        score = torch.cat([score, scores], 1)
        log_weight = torch.cat([log_weight, weights], 1)
    outcome = sums.outcome(_FEWEST_SIZE)
    outcome.log_upper += _UNSEEN_NATS
    return outcome


def _around(problem: Problem, centers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Draws from kernels at the `centers` and from the noise, and their log weights."""
    widths = centers.new_tensor(_WIDTHS).repeat_interleave(centers.shape[1])
    centers = centers.repeat(1, len(_WIDTHS), 1)
    centers = torch.cat([torch.zeros_like(centers[:, :1]), centers], 1)
    widths = torch.cat([widths.new_ones(1), widths])
    shares = torch.full_like(widths, (1 - _DEFENSIVE) / (len(widths) - 1))
    shares[0] = _DEFENSIVE
    chosen = resample(shares.expand(len(problem), -1), count, problem.random)
    draws = pick(centers, chosen) + widths[chosen, None] * problem.draw(count)
    distances = (draws[:, :, None] - centers[:, None]).square().sum(-1).double()
    log_kernels = shares.log() - problem.dim * widths.log() - distances / widths.square() / 2
    return draws, -draws.double().square().sum(-1) / 2 - log_kernels.logsumexp(-1)
