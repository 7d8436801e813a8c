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
# The usual optimum of Hamiltonian Monte Carlo.
_ACCEPTANCE = 0.65
# τ, in standard deviations of the score under the tilt.
_WINDOW = 0.8
# Resample when the effective share of particles falls below this.
_EVEN = 0.7


def affordable_steps(calls: Tensor, count: int) -> Tensor:
    """The most temperatures that `calls` pay for with `count` particles."""
    return ((calls / count - 2 - _SWEEP) / (2 * _LEAPS)).floor()


def annealing_calls(mismatch: Tensor) -> Tensor:
    """What one run costs with the temperatures that `mismatch` asks for."""
    steps = tuning.FEWEST_STEPS + tuning.STEPS_A_MISMATCH * mismatch
    return tuning.PARTICLES * (2 + _SWEEP + 2 * _LEAPS * steps)


@dataclass
class _Target(Rows):
    """The tilt and the window of each particle, [inputs, particles].

    A particle is weighed against the mixture of all the tilts of its mode. Each tilt then keeps to
    the region that it covers best, and no region is counted twice.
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
        kin = (mixture.mode[:, :, None] == mixture.mode[:, None]).double().log()
        # One window a mode, since its tilts share one target.
        shares = (kin + mixture.log_share.clamp(min=-1e3)[:, None]).softmax(-1)
        slope, spread = (
            pick(normal.dot(shares, column[:, None]).to(column.dtype), component)
            for column in (mixture.slope, mixture.spread)
        )
        sampler, mode = mixture.sampler.pick(component), pick(mixture.mode, component)
        return cls(
            replace(problem, watch=False),
            mixture,
            sampler,
            component,
            mode,
            slope,
            _WINDOW * spread,
        )

    def coordinates(self, z: Tensor) -> Tensor:
        return self.sampler(z[:, :, None])[:, :, 0]

    def window(self, score: Tensor) -> Tensor:
        return score * (self.slope - score / self.width / self.width / 2)

    def log_ratios(self, t: Tensor) -> Tensor:
        """ln(share·tilt / noise) for the tilts of each particle's own mode."""
        foreign = self.mode[..., None] != self.mixture.mode[:, None]
        return self.mixture.log_ratios(t).masked_fill(foreign, -math.inf)

    def __call__(self, z: Tensor) -> Particles:
        """ln(target / mixture), and its gradient in z."""
        t, slope = (values[:, :, 0] for values in self.sampler.with_slope(z[:, :, None]))
        score, gradient = self.problem.gradients(t, self.mode)
        log_ratios, pull = self.log_ratios(t), self.slope - score / self.width / self.width
        mean_theta = log_ratios.softmax(-1).to(t.dtype) @ self.mixture.theta
        gradient = gradient.mul_(pull[..., None]).sub_(mean_theta)
        potential = self.window(score) - log_ratios.logsumexp(-1)
        return Particles(z, score, potential, gradient.mul_(slope))


@dataclass
class _State(Rows):
    position: Tensor
    steps: Tensor
    target: _Target
    particles: Particles
    log_weight: Tensor
    genealogy: Genealogy
    angle: Tensor


def anneal(problem: Problem, mixture: Mixture, steps: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """An unbiased estimate of p from `count` particles over `steps` [inputs] temperatures.

    Returns its logarithm and that logarithm's variance, each [inputs].
    """
    problem, mixture = problem.with_noise(mixture.family.to_input), _eased(mixture)
    parts = [
        _anneal(problem.take(rows), mixture.take(rows), steps[rows], count)
        for rows in problem.tiles(count)
    ]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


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


def _anneal(problem: Problem, mixture: Mixture, steps: Tensor, count: int) -> tuple[Tensor, Tensor]:
    target = _Target.of(problem, mixture, resample(mixture.log_share.exp(), count, problem.random))
    state = _State(
        position=problem.positions(),
        steps=steps,
        target=target,
        particles=target(problem.draw(count)),
        log_weight=problem.full(0.0, count),
        genealogy=Genealogy.start(problem, count),
        angle=problem.zeros() + 0.5,
    )
    log_p, variance, ends = problem.full(0.0), problem.full(0.0), set(steps.tolist())
    for step in range(1, int(max(ends)) + 1):
        state = _next_temperature(state, step)
        if step in ends:
            done = state.take(where_true(state.steps == step))
            log_weight = done.log_weight + _sweep(done.target, done.particles.u)
            log_p[done.position] = log_weight.logsumexp(1) - math.log(count)
            variance[done.position] = done.genealogy.variance(log_weight.softmax(1))
            state = state.take(where_true(state.steps > step))
    return log_p, variance


def _next_temperature(state: _State, step: int) -> _State:
    """Reweight, resample the inputs whose weights have grown uneven, and move."""
    problem, count = state.target.problem, state.log_weight.shape[1]
    log_weight = state.log_weight + state.particles.potential / state.steps[:, None]
    uneven = effective_size(log_weight) < _EVEN * count
    target, particles, genealogy = state.target, state.particles, state.genealogy
    if uneven.any():
        in_place = torch.arange(count, device=uneven.device).expand_as(log_weight)
        parents = blend(uneven, resample(log_weight.softmax(1), count, problem.random), in_place)
        mean = log_weight.logsumexp(1, keepdim=True) - math.log(count)
        log_weight = blend(uneven, mean.expand_as(log_weight), log_weight)
        particles, genealogy = particles.pick(parents), genealogy.descend(parents)
        if target.mixture.mode.shape[1] > 1:
            target = _Target.of(problem, target.mixture, target.component.gather(1, parents))
    particles, moved = hamiltonian(
        particles, target, step / state.steps, state.angle, problem.random, _LEAPS
    )
    angle = adapt_angle(state.angle, moved.to(state.angle.dtype).mean(1), _ACCEPTANCE, 4 * count)
    return replace(
        state,
        target=target,
        particles=particles,
        log_weight=log_weight,
        genealogy=genealogy,
        angle=angle.clamp(max=2 / _LEAPS),
    )


def _sweep(target: _Target, z: Tensor) -> Tensor:
    """ln of the mean of 1[failure]·exp(-φ) under the last target, given all of z but one direction.

    Stepping round the quantiles of a normal along that direction is a group action, so the mean
    over one orbit, weighted by the target, is unbiased for any number of points.
    """
    mixture, component = target.mixture, target.component
    spread = mixture.family.moments(mixture.theta).variance.sqrt()
    direction = pick(normal.unit(mixture.theta * spread), component)
    along = normal.dot(z, direction).double()
    # The orbit is densest where the other particles are.
    center = (along.sum(1, keepdim=True) - along) / (along.shape[1] - 1)
    start = normal.cdf(along - center)
    problem, failing, total = replace(target.problem, watch=True), [], []
    for point in range(_SWEEP):
        quantile = normal.quantile((start + point / _SWEEP) % 1)
        place = center + quantile
        t = target.coordinates(torch.addcmul(z, (place - along).to(z.dtype)[..., None], direction))
        scores, log_ratios = problem.mode_scores(t), target.log_ratios(t)
        base = (quantile**2 - place**2) / 2 - log_ratios.logsumexp(-1)
        own = scores.gather(2, target.mode[..., None])[..., 0]
        total.append(base + target.window(own))
        failing.append((base + _log_credit(target, scores)).masked_fill(own < 0, -math.inf))
    return torch.stack(failing).logsumexp(0) - torch.stack(total).logsumexp(0)


def _log_credit(target: _Target, scores: Tensor) -> Tensor:
    """A mode's part of a point that fails in several: they split it by their mixture weights."""
    modes, log_share = target.mixture.mode[:, None], target.mixture.log_share[:, None]
    fails = scores.gather(2, modes.expand(-1, scores.shape[1], -1)) >= 0
    own, failing = (
        torch.where(chosen, log_share, -math.inf).logsumexp(-1)
        for chosen in (modes == target.mode[..., None], fails)
    )
    return own - failing
