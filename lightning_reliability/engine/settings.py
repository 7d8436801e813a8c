"""The arguments that the monitor and `evaluate` share, checked once, with each noise named."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from lightning_reliability.critical import check_critical_level
from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.inputs.batches import GroupBy, check_group_by, checked_unpack
from lightning_reliability.engine.inputs.budget import (
    USUAL_PANEL,
    BudgetPolicy,
    MeasurementTerms,
    check_budget,
)
from lightning_reliability.engine.metrics import checked_metrics
from lightning_reliability.errors import check_between, check_choice, check_count, warn
from lightning_reliability.estimators import resolve_estimator
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.model.surrogate import check_surrogate
from lightning_reliability.noise.base import (
    Noise,
    check_noise,
    check_scalable,
    traits_of,
    without_omegaconf,
)
from lightning_reliability.noise.columns import has_keys_of_a_batch
from lightning_reliability.noise.decoding import Sampling
from lightning_reliability.noise.text import on_strings
from lightning_reliability.simulation import Simulation

T = TypeVar("T")


@dataclass
class Settings:
    """The arguments of one measurement, which `ReliabilityMonitor` and `evaluate` describe.

    Attributes:
        simulations: The checked settings of the estimates under each noise, by the noise's name.
        options: The arguments that say what is called, and how it is scored.
    """

    noise: Any
    estimator: str | Estimator = "auto"
    num_inputs: int | str | None = "auto"
    p_min: float = 1e-30
    p_critical: float = 1e-6
    reference: str = "label"
    score: Callable[..., Any] | None = None
    forward: str | Callable[..., Any] | None = None
    unpack: Sequence[Any] | Callable[[Any], Any] | None = None
    batch_size: int | None = None
    seed: int = 0
    prefix: str = "reliability"
    dataloader: int | str | None = None
    critical_scale: bool = False
    budget: int | float | str | None = "auto"
    survey: int = 2048
    perturb: int | str | None = None
    perturb_at: str | None = None
    group_by: GroupBy = None
    surrogate: Callable[..., Any] | None = None
    metrics: Any = None
    simulations: dict[str, Simulation] = field(init=False)
    options: CallOptions = field(init=False)

    def __post_init__(self) -> None:
        check_count("num_inputs", self.panel_size, optional=True)
        check_count("survey", self.survey, least=0)
        self.metrics = checked_metrics(self.metrics)
        if self.metrics and not self.survey:
            raise ValueError("`metrics` come from each row's plain draw. Leave `survey=0` out.")
        check_choice("reference", self.reference, ("label", "prediction"))
        _check_name("prefix", self.prefix)
        check_group_by(self.group_by)
        check_between("p_critical", self.p_critical, 0, 1)
        if not (self.forward is None or callable(self.forward) or isinstance(self.forward, str)):
            raise TypeError(
                f"`forward` must be a function, or a layer's name, got {self.forward!r}."
            )

        noises = _named_noises(self.noise)
        self.simulations = {name: self._simulation(noise) for name, noise in noises.items()}
        check_budget(self.budget, len(noises))
        self._check_p_critical(noises.values())
        self.options = self._call_options(noises.values())

    def _simulation(self, noise: Noise) -> Simulation:
        check_surrogate(self.surrogate, noise, self.perturb_at)
        return Simulation.of(
            noise,
            estimator=self.estimator,
            score=self.score,
            p_min=self.p_min,
            batch_size=self.batch_size,
            seed=self.seed,
            perturb=self.perturb,
            perturb_at=self.perturb_at,
        )

    def _check_p_critical(self, noises: Collection[Noise]) -> None:
        """Check that the reliable share, and any critical scale, can be had at `p_critical`."""
        if self.p_critical < self.p_min:
            warn(
                f"`p_critical` ({self.p_critical}) is below `p_min` ({self.p_min}), so "
                "`reliable_fraction` will stay 0. Lower `p_min` or raise `p_critical`."
            )
        if self.critical_scale:
            check_critical_level(self.p_critical)
            for noise in noises:
                check_scalable(noise)

    def _call_options(self, noises: Collection[Noise]) -> CallOptions:
        reads_targets = getattr(self.score, "needs_targets", True) or bool(self.metrics)
        return CallOptions(
            forward=self.forward,
            unpack=checked_unpack(self.unpack),
            score=self.score,
            perturb=self.perturb,
            perturb_at=self.perturb_at,
            needs_targets=self.reference == "label" and reads_targets,
            group_by=self.group_by,
            on_integers=all(traits_of(noise).integers == "needs" for noise in noises),
            on_strings=all(map(on_strings, noises)),
            with_metrics=bool(self.metrics),
            on_named_tensors=all(map(has_keys_of_a_batch, noises)),
            tokenizer=_tokenizer_of_prompts(noises),
        )

    @property
    def panel_size(self) -> Any:
        """The size of the panel before any budget changes it, or None for every input."""
        return USUAL_PANEL if self.num_inputs == "auto" else self.num_inputs

    def policy(self, terms: MeasurementTerms) -> BudgetPolicy:
        """Return the rule that turns `budget` into calls, on the terms of its host."""
        return BudgetPolicy(
            setting=self.budget,
            estimator=resolve_estimator(self.estimator),
            noises=len(self.simulations),
            terms=terms,
            with_scales=self.critical_scale,
        )


def _tokenizer_of_prompts(noises: Collection[Noise]) -> Any:
    """Return the tokenizer if the noises are all `Sampling`, or None if none of them is."""
    tokenizers = [noise.tokenizer for noise in noises if isinstance(noise, Sampling)]
    if not tokenizers:
        return None
    if len(tokenizers) < len(noises):
        raise ValueError(
            "`Sampling` measures completions, and the other noises the model's own call. Give it a "
            "monitor or an evaluation of its own."
        )
    first, *others = tokenizers
    if any(other is not first and other.get_vocab() != first.get_vocab() for other in others):
        raise ValueError("The noises have different tokenizers. Give each the model's own.")
    return first


def _check_name(what: str, name: Any) -> None:
    """Raise unless the `name` can be part of a logged key."""
    if not isinstance(name, str) or not name.strip("/ ") or not name.isprintable():
        raise ValueError(f"The {what} must be a non-empty line of text, got {name!r}.")


def _named_noises(given: Any) -> dict[str, Noise]:
    """Return the checked noises by name, from one noise, a list of them or a mapping."""
    given = without_omegaconf(given)
    if isinstance(given, Mapping):
        noises = {str(name): noise for name, noise in given.items()}
    elif isinstance(given, Sequence):
        noises = _by_default_names(given)
    else:
        noises = _by_default_names([given])
    if not noises:
        raise ValueError("`noise` is empty. Give at least one model, such as Uniform(0.1).")
    for name, noise in noises.items():
        _check_name("name of a noise", name)
        check_noise(noise)
    return noises


def _by_default_names(noises: Sequence[Any]) -> dict[str, Any]:
    """Name each noise by its kind and size, and by its place in the list if others have those."""
    names = [_default_name(noise) for noise in noises]
    return {
        name if names.count(name) == 1 else f"{name}_{place}": noise
        for place, (name, noise) in enumerate(zip(names, noises, strict=True))
    }


def _default_name(noise: Any) -> str:
    """Return a name such as `uniform_0.1`: the class, and the first field if that is a number."""
    check_noise(noise)
    kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(noise).__name__).lower()
    size = next(iter(vars(noise).values()), None)
    return f"{kind}_{float(size):g}" if isinstance(size, numbers.Real) else kind


def result_under_noise(results: Mapping[str, T], noise: str | None) -> T:
    """Return the result under the noise that the user names. The only one needs no name."""
    if noise is None and len(results) == 1:
        return next(iter(results.values()))
    check_choice("noise", noise, results)
    return results[str(noise)]
