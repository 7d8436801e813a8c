"""The options that the monitor and `evaluate` share, checked once."""

from __future__ import annotations

import numbers
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from lightning_reliability.critical import check_critical_level
from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.inputs.batches import GroupBy, check_group_by, checked_unpack
from lightning_reliability.engine.inputs.budget import (
    USUAL_PANEL,
    BudgetPolicy,
    Terms,
    check_budget,
)
from lightning_reliability.engine.metrics import checked_metrics
from lightning_reliability.errors import check_between, check_choice, check_count, warn
from lightning_reliability.estimators import resolve
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.model.surrogate import check_surrogate
from lightning_reliability.noise.base import Noise, check_noise, check_scalable, traits_of
from lightning_reliability.noise.text import on_strings
from lightning_reliability.simulation import Simulation

T = TypeVar("T")


@dataclass
class Settings:
    """`ReliabilityMonitor` and `evaluate` describe the arguments.

    Attributes:
        simulations: One for each noise, by its name.
        options: Those that say what is called.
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
        check_surrogate(self.surrogate, self.perturb_at)
        check_count("survey", self.survey, 0)
        self.metrics = checked_metrics(self.metrics)
        if self.metrics and not self.survey:
            raise ValueError("`metrics` come from each row's plain draw. Leave `survey=0` out.")
        check_choice("reference", self.reference, ("label", "prediction"))
        check_name("prefix", self.prefix)
        check_group_by(self.group_by)
        check_between("p_critical", self.p_critical, 0, 1)
        if not (self.forward is None or callable(self.forward) or isinstance(self.forward, str)):
            raise TypeError(
                f"`forward` must be a function, or a layer's name, got {self.forward!r}."
            )
        noises, place = name_noises(self.noise), (self.perturb, self.perturb_at)
        method = self.estimator, self.score, self.p_min, self.batch_size, self.seed
        self.simulations = {
            name: Simulation.of(each, *method, *place) for name, each in noises.items()
        }
        check_budget(self.budget, len(noises))
        if self.p_critical < self.p_min:
            warn(
                f"`p_critical` ({self.p_critical}) is below `p_min` ({self.p_min}), so "
                "`reliable_fraction` will stay 0. Lower `p_min` or raise `p_critical`."
            )
        if self.critical_scale:
            check_critical_level(self.p_critical)
            for each in noises.values():
                check_scalable(each)
        self.options = CallOptions(
            self.forward,
            checked_unpack(self.unpack),
            self.score,
            *place,
            self.reference == "label",
            self.group_by,
            all(traits_of(each).integers == "needs" for each in noises.values()),
            all(map(on_strings, noises.values())),
            bool(self.metrics),
        )

    @property
    def panel_size(self) -> Any:
        """Before any budget makes it smaller or larger. None is every input."""
        return USUAL_PANEL if self.num_inputs == "auto" else self.num_inputs

    def policy(self, terms: Terms) -> BudgetPolicy:
        estimator, noises = resolve(self.estimator), len(self.simulations)
        return BudgetPolicy(self.budget, estimator, noises, terms, self.critical_scale)


def check_name(what: str, name: Any) -> None:
    if not isinstance(name, str) or not name.strip("/ ") or not name.isprintable():
        raise ValueError(f"The {what} must be a non-empty line of text, got {name!r}.")


def name_noises(noise: Any) -> dict[str, Noise]:
    """Names to noises. Those in a list are named by kind and size, such as `uniform_0.1`."""
    if type(noise).__module__.startswith("omegaconf"):
        noise = sys.modules["omegaconf"].OmegaConf.to_object(noise)
    if isinstance(noise, Mapping):
        named = {str(name): each for name, each in noise.items()}
    else:
        noises = list(noise) if isinstance(noise, Sequence) else [noise]
        names = [_describe(each) for each in noises]
        named = {
            name if names.count(name) == 1 else f"{name}_{place}": each
            for place, (name, each) in enumerate(zip(names, noises, strict=True))
        }
    if not named:
        raise ValueError("`noise` is empty. Give at least one model, such as Uniform(0.1).")
    for name, each in named.items():
        check_name("name of a noise", name)
        check_noise(each)
    return named


def _describe(noise: Any) -> str:
    check_noise(noise)
    kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(noise).__name__).lower()
    size = next(iter(vars(noise).values()), None)
    return f"{kind}_{float(size):g}" if isinstance(size, numbers.Real) else kind


def of_noise(results: Mapping[str, T], noise: str | None) -> T:
    """A noise need not be named if it is the only one."""
    if noise is None and len(results) == 1:
        return next(iter(results.values()))
    check_choice("noise", noise, results)
    return results[str(noise)]
