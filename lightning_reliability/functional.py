"""`failure_probability` and `certify`."""

from __future__ import annotations

import math

from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.estimate import Certificate, Estimate, Status, has_status
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.estimators.last_particle import LastParticleTest
from lightning_reliability.model.inputs import Inputs
from lightning_reliability.model.perturbed import Model
from lightning_reliability.model.surrogate import Guided, check_surrogate
from lightning_reliability.noise.base import Noise
from lightning_reliability.scores.base import Score
from lightning_reliability.simulation import Simulation


def failure_probability(
    model: Model,
    inputs: Inputs,
    targets: Tensor | None = None,
    *,
    noise: Noise,
    estimator: str | Estimator = "auto",
    score: Score | None = None,
    p_min: float = 1e-30,
    batch_size: int | None = None,
    seed: int = 0,
    perturb: str | int | None = None,
    perturb_at: str | None = None,
    surrogate: Model | None = None,
) -> Estimate:
    """Estimate, for each input, the probability that noise makes the model fail.

    Args:
        model: Any callable on a batch, or a fitted estimator of scikit-learn. A module runs in
            eval mode and is left as found.
        inputs: A tensor [inputs, ...] on the model's device, a tuple for `model(*inputs)`, a
            dict for `model(**inputs)`, or a data frame. Under `Sampling` they are the prompts.
        targets: One row an input. None means the clean prediction with a built-in score, and
            reaches a custom score as None.
        noise: The noise model.
        estimator: A name or an instance.
        score: `score(outputs, targets)` gives [rows] or [rows, modes]; zero or more in any column
            is a failure. The default is misclassification.
        p_min: The floor: smaller probabilities are not resolved.
        batch_size: The most rows in one model call. It halves when memory runs out.
        seed: Of the private generator.
        perturb: The key or position of the tensor that gets the noise. By default it is the only
            floating-point one.
        perturb_at: The dotted name of a layer whose output gets the noise instead.
        surrogate: A similar model whose gradients guide the search, such as the original of an
            export. Only `model` says what fails.

    Returns:
        Each input's log10 p with its 95% interval, its status, and a counterexample.

    >>> import torch
    >>> from lightning_reliability import Gaussian
    >>> logit = lambda x: 6 - x.sum(1) / 10
    >>> estimate = failure_probability(logit, torch.zeros(1, 100), noise=Gaussian(1.0))
    >>> round(estimate.log10_p.item()), estimate.status
    (-9, ['ok'])
    """
    simulation = Simulation.of(
        noise, estimator, score, p_min, batch_size, seed, perturb, perturb_at
    )
    check_surrogate(surrogate, noise, perturb_at)
    simulation, call = simulation.with_tables_encoded(model, inputs, targets)
    model = call.model
    if surrogate is not None and callable(model):
        model = Guided(model, surrogate)
    return call.encoding.with_frames(simulation.run(model, call.inputs, call.targets, seed))


def certify(
    model: Model,
    inputs: Inputs,
    targets: Tensor | None = None,
    *,
    noise: Noise,
    p_critical: float,
    alpha: float = 0.01,
    num_particles: int = 32,
    mcmc_steps: int = 40,
    max_calls: int = 100_000_000,
    score: Score | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    perturb: str | int | None = None,
    perturb_at: str | None = None,
) -> Certificate:
    """Test, for each input, whether the failure probability is below `p_critical`.

    The guarantee needs Markov chains that mix. Where they are seen not to, nothing is certified.

    Args:
        model: Any callable on a batch.
        inputs: A tensor, a tuple or a dict, as in `failure_probability`.
        targets: One row an input. None means the clean prediction.
        noise: The noise model.
        p_critical: The probability to stay below.
        alpha: The highest chance of certifying an input with p >= `p_critical`.
        num_particles: As in `LastParticle`.
        mcmc_steps: As in `LastParticle`.
        max_calls: The most that one input may cost.
        score: As in `failure_probability`.
        batch_size: The most rows in one model call.
        seed: Of the private generator.
        perturb: The key or position of the tensor that gets the noise.
        perturb_at: The dotted name of a layer whose output gets it instead.

    Returns:
        Which inputs are `certified`, and a rough estimate for the others.
    """
    check_between("p_critical", p_critical, 0, 1)
    check_between("alpha", alpha, 0, 1)
    test = LastParticleTest(
        num_particles=num_particles, mcmc_steps=mcmc_steps, max_calls=max_calls, alpha=alpha
    )
    simulation = Simulation.of(
        noise, test, score, p_critical, batch_size, seed, perturb, perturb_at
    )
    simulation, call = simulation.with_tables_encoded(model, inputs, targets)
    estimate = simulation.run(call.model, call.inputs, call.targets, seed)
    if "certified" in estimate.diagnostics:
        certified = estimate.diagnostics["certified"] == 1
    else:
        # No particle moved, as under a noise of zero.
        certified = estimate.log10_upper <= math.log10(p_critical)
    certified &= ~has_status(estimate, Status.UNRELIABLE)
    log10_p = estimate.log10_p.masked_fill(certified, math.log10(p_critical))
    return Certificate(certified, log10_p, estimate.calls, estimate.reasons)
