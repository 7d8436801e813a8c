"""Anneal from a tilt to the failure boundary, where importance weights alone would degenerate.

Sequential Monte Carlo runs in the standard normal latent z of each particle's tilt, along the
geometric path to noise(t)·exp(φ(score)). φ(s) = λs - s²/2τ² is a smooth window on the boundary,
which Hamiltonian steps cross more easily than a kink. A last sweep turns it into failure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.genealogy import Genealogy
from lightning_reliability.methods.sampling.kernels import Particles, adapt_angle, hamiltonian
from lightning_reliability.methods.sampling.weights import effective_size, resample
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.mixture import Mixture
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Sampler
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, blend, pick, where_true

# Leapfrog steps a temperature. More mix better, and leave fewer temperatures.
_LEAPS = 4
# Points of the last sweep. More lower its variance, at one call a particle each.
_SWEEP = 12
# The share of moves that should be accepted: the usual optimum of Hamiltonian Monte Carlo.
_ACCEPTANCE = 0.65
# τ, in standard deviations of the score under the tilt.
_WINDOW = 0.8
# Resample when the effective share of particles falls below this.
_EVEN = 0.7
# The angle of a leapfrog step at the first temperature, in radians. It is adapted from there.
_FIRST_ANGLE = 0.5


def affordable_steps(calls: Tensor) -> Tensor:
    """Return the most temperatures that `calls` pay for."""
    return ((calls / tuning.PARTICLES - 2 - _SWEEP) / (2 * _LEAPS)).floor()


def wanted_steps(mismatch: Tensor) -> Tensor:
    """Return the number of temperatures that `mismatch` asks for, not rounded."""
    return tuning.FEWEST_STEPS + tuning.STEPS_A_MISMATCH * mismatch


def annealing_calls(mismatch: Tensor) -> Tensor:
    """Return what one run costs with the temperatures that `mismatch` asks for."""
    return tuning.PARTICLES * (2 + _SWEEP + 2 * _LEAPS * wanted_steps(mismatch))


@dataclass
class _Target(Rows):
    """The tilt and the window of each particle, [inputs, particles].

    A particle is weighed against the mixture of all the tilts of its mode. Each tilt then keeps to
    the region that it covers best, and no region is counted twice.

    Attributes:
        component: The place of the particle's tilt in the mixture.
        slope: λ of its window.
        width: τ of its window.
    """

    problem: Problem
    mixture: Mixture
    sampler: Sampler
    component: Tensor
    mode: Tensor
    slope: Tensor
    width: Tensor

    @classmethod
    def of(cls, problem: Problem, mixture: Mixture, component: Tensor) -> _Target:
        """Return the target of particles that start from the tilts `component`."""
        same_mode = mixture.mode[:, :, None] == mixture.mode[:, None]
        shares = (same_mode.double().log() + mixture.log_share.clamp(min=-1e3)[:, None]).softmax(-1)

        def mean_over_mode(of_tilts: Tensor) -> Tensor:
            return pick(normal.dot(shares, of_tilts[:, None]).to(of_tilts.dtype), component)

        return cls(
            problem=replace(problem, keeps_failures=False),
            mixture=mixture,
            sampler=mixture.sampler.pick(component),
            component=component,
            mode=pick(mixture.mode, component),
            # The tilts of a mode share one target, and so one window.
            slope=mean_over_mode(mixture.slope),
            width=_WINDOW * mean_over_mode(mixture.spread),
        )

    def coordinates(self, z: Tensor) -> Tensor:
        """Return the t that each particle's tilt makes of its latent z."""
        return self.sampler(z[:, :, None])[:, :, 0]

    def window(self, score: Tensor) -> Tensor:
        """Return φ(score)."""
        return score * (self.slope - score / self.width / self.width / 2)

    def log_ratios(self, t: Tensor) -> Tensor:
        """Return ln(share·tilt / noise) for the tilts of each particle's mode, and else -inf."""
        foreign = self.mode[..., None] != self.mixture.mode[:, None]
        return self.mixture.log_ratios(t).masked_fill(foreign, -math.inf)

    def __call__(self, z: Tensor) -> Particles:
        """Return particles at z, with ln(target / mixture) and its gradient in z."""
        t, dt_dz = (values[:, :, 0] for values in self.sampler.with_slope(z[:, :, None]))
        score, gradient = self.problem.gradients(t, self.mode)
        log_ratios = self.log_ratios(t)
        window_slope = self.slope - score / self.width / self.width
        mean_theta = log_ratios.softmax(-1).to(t.dtype) @ self.mixture.theta
        gradient = gradient.mul_(window_slope[..., None]).sub_(mean_theta)
        potential = self.window(score) - log_ratios.logsumexp(-1)
        return Particles(z, score, potential, gradient.mul_(dt_dz))


@dataclass
class _AnnealingRun(Rows):
    """The inputs that are still being annealed, between two temperatures.

    Attributes:
        position: Each one's row in the problem.
        steps: Its number of temperatures.
        angle: The angle of its leapfrog steps.
    """

    position: Tensor
    steps: Tensor
    target: _Target
    particles: Particles
    log_weight: Tensor
    genealogy: Genealogy
    angle: Tensor


def anneal(problem: Problem, mixture: Mixture, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Make an unbiased estimate of p over `steps` [inputs] temperatures.

    Returns its logarithm and that logarithm's variance, each [inputs].
    """
    problem = problem.with_noise_map(mixture.family.to_input)
    mixture = _eased(mixture)
    tiles = [
        _anneal_tile(problem.take(rows), mixture.take(rows), steps[rows])
        for rows in problem.tiles(tuning.PARTICLES)
    ]
    log_p, variance = zip(*tiles, strict=True)
    return torch.cat(log_p), torch.cat(variance)


def _eased(mixture: Mixture) -> Mixture:
    """Weaken each tilt by the share of the way to the boundary that curvature will provide."""
    ease = 1 + 2 * mixture.mismatch / (1 + (mixture.slope * mixture.spread) ** 2)
    theta = mixture.family.resolved(mixture.theta / ease[..., None])
    return replace(
        mixture,
        theta=theta,
        sampler=mixture.family.sampler(theta),
        log_mgf=mixture.family.moments(theta.double()).log_mgf.sum(-1),
        slope=mixture.slope / ease,
    )


def _anneal_tile(problem: Problem, mixture: Mixture, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Anneal as many inputs as fill one model call. Each leaves after its last temperature."""
    count = tuning.PARTICLES
    target = _Target.of(problem, mixture, resample(mixture.log_share.exp(), count, problem.random))
    run = _AnnealingRun(
        position=problem.positions(),
        steps=steps,
        target=target,
        particles=target(problem.draw(count)),
        log_weight=problem.full(0.0, count),
        genealogy=Genealogy.start(problem, count),
        angle=problem.zeros() + _FIRST_ANGLE,
    )
    log_p = problem.full(0.0)
    variance = problem.full(0.0)
    last_steps = set(steps.tolist())
    for step in range(1, int(max(last_steps)) + 1):
        run = _move(_reweight(run), step)
        if step in last_steps:
            done = run.take(where_true(run.steps == step))
            log_weight = done.log_weight + _sweep(done.target, done.particles.u)
            log_p[done.position] = log_weight.logsumexp(1) - math.log(count)
            variance[done.position] = done.genealogy.variance(log_weight.softmax(1))
            run = run.take(where_true(run.steps > step))
    return log_p, variance


def _reweight(run: _AnnealingRun) -> _AnnealingRun:
    """Weigh the particles for the next temperature, and resample the inputs that are uneven."""
    count = tuning.PARTICLES
    log_weight = run.log_weight + run.particles.potential / run.steps[:, None]
    uneven = effective_size(log_weight) < _EVEN * count
    if not uneven.any():
        return replace(run, log_weight=log_weight)

    target = run.target
    in_place = torch.arange(count, device=uneven.device).expand_as(log_weight)
    resampled = resample(log_weight.softmax(1), count, target.problem.random)
    parents = blend(uneven, resampled, in_place)
    log_mean = log_weight.logsumexp(1, keepdim=True) - math.log(count)
    if target.mixture.mode.shape[1] > 1:
        target = _Target.of(target.problem, target.mixture, target.component.gather(1, parents))
    return replace(
        run,
        target=target,
        particles=run.particles.pick(parents),
        log_weight=blend(uneven, log_mean.expand_as(log_weight), log_weight),
        genealogy=run.genealogy.descend(parents),
    )


def _move(run: _AnnealingRun, step: int) -> _AnnealingRun:
    """Make one Hamiltonian move at the temperature of `step`, and adapt the angle."""
    particles, moved = hamiltonian(
        run.particles, run.target, step / run.steps, run.angle, run.target.problem.random, _LEAPS
    )
    accepted = moved.to(run.angle.dtype).mean(1)
    angle = adapt_angle(run.angle, accepted, _ACCEPTANCE, 4 * tuning.PARTICLES)
    return replace(run, particles=particles, angle=angle.clamp(max=2 / _LEAPS))


def _sweep(target: _Target, z: Tensor) -> Tensor:
    """Return ln E[1(failure)·exp(-φ)] under the last target, given all of z but one direction.

    Stepping round the quantiles of a normal along that direction is a group action, so the mean
    over one orbit, weighted by the target, is unbiased for any number of points.
    """
    mixture = target.mixture
    spread = mixture.family.moments(mixture.theta).variance.sqrt()
    direction = pick(normal.unit(mixture.theta * spread), target.component)
    along = normal.dot(z, direction).double()
    # The orbit is densest where the other particles are.
    center = (along.sum(1, keepdim=True) - along) / (along.shape[1] - 1)
    start = normal.cdf(along - center)
    problem = replace(target.problem, keeps_failures=True)
    log_failing = []
    log_total = []
    for point in range(_SWEEP):
        quantile = normal.quantile((start + point / _SWEEP) % 1)
        place = center + quantile
        t = target.coordinates(torch.addcmul(z, (place - along).to(z.dtype)[..., None], direction))
        scores = problem.mode_scores(t)
        followed = scores.gather(2, target.mode[..., None])[..., 0]
        log_weight = (quantile**2 - place**2) / 2 - target.log_ratios(t).logsumexp(-1)
        log_total.append(log_weight + target.window(followed))
        credited = log_weight + _log_credit(target, scores)
        log_failing.append(credited.masked_fill(followed < 0, -math.inf))
    return torch.stack(log_failing).logsumexp(0) - torch.stack(log_total).logsumexp(0)


def _log_credit(target: _Target, scores: Tensor) -> Tensor:
    """Return ln of the part of each point that its particle's mode counts.

    Modes that fail at the same point split it by their weights in the mixture.
    """
    modes = target.mixture.mode[:, None]
    log_share = target.mixture.log_share[:, None]
    followed = modes == target.mode[..., None]
    failing = scores.gather(2, modes.expand(-1, scores.shape[1], -1)) >= 0
    log_followed = torch.where(followed, log_share, -math.inf).logsumexp(-1)
    log_failing = torch.where(failing, log_share, -math.inf).logsumexp(-1)
    return log_followed - log_failing
