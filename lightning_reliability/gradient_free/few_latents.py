"""Importance sampling for a bounded noise of few latents, such as a camera's pose.

Sobol points cover the whole noise. Later rounds draw around the failures and the near failures that
have been seen. A round counts only if a failure was known before it, so the mean stays unbiased.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.plain import plain_look
from lightning_reliability.sampling.weights import WeightSums, binomial_outcome, resample
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import pick, where_true

# The most calls of one input, the share of them for Sobol points, and the rounds after those.
MOST_CALLS, _COVERING, _ROUNDS = 4000, 0.4, 5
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
    if len(rows := where_true(hits < _ENOUGH_HITS)):
        part, plain = problem.take(rows), outcome.take(rows)
        guided, seen = _guided(part, u[rows], score[rows], (calls - count) // _ROUNDS)
        # Often no such noise breaks the input at all, and the plain draws give the upper end.
        floor = part.full(problem.log_floor)
        quiet = where_true(~seen)
        guided.put(quiet, Outcome.of(floor - 1, floor - math.inf, plain.log_upper).take(quiet))
        outcome.put(rows, guided)
    return outcome


def _sobol(problem: Problem, count: int) -> Tensor:
    """Each row's points are shifted at random, which makes every one a draw of the noise."""
    seed = int(problem.random.uniform(1) * 2**24)
    points = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=seed).draw(count)
    shift = problem.random.uniform(len(problem), 1, problem.dim)
    return normal.quantile(((points.to(shift) + shift) % 1).clamp(min=1e-7))


def _guided(problem: Problem, u: Tensor, score: Tensor, count: int) -> tuple[Outcome, Tensor]:
    """The estimate, and whether any failure was seen."""
    sums, log_weight = WeightSums.empty(problem), torch.zeros_like(score, dtype=torch.float64)
    first = u.shape[1]
    for _ in range(_ROUNDS):
        known = (score >= 0).any(1)
        best = score.topk(min(_FAILING_CENTERS, score.shape[1])).indices
        failing = log_weight.masked_fill((score < 0) & known[:, None], -math.inf).softmax(1)
        centers = torch.where(
            known[:, None], resample(failing, best.shape[1], problem.random), best
        )
        # Once a region is found, the first points' near failures may lead to others.
        others = score.masked_fill(score >= 0, -math.inf)
        others[:, first:].masked_fill_(known[:, None], -math.inf)
        centers = torch.cat([centers, others.topk(_OTHER_CENTERS).indices], 1)
        draws, weights = _around(problem, pick(u, centers), count)
        scores = problem.scores(draws)
        rows = where_true(known)
        sums.put(rows, sums.take(rows).add(weights.masked_fill(scores < 0, -math.inf)[rows]))
        u, score, log_weight = (
            torch.cat(pair, 1) for pair in ((u, draws), (score, scores), (log_weight, weights))
        )
    outcome = sums.outcome(_FEWEST_SIZE)
    outcome.log_upper += _UNSEEN_NATS
    return outcome, (score >= 0).any(1)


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
