"""Read monitors that earlier releases pickled, by recovering their constructor's arguments.

Those pickles name private classes. Their modules are registered here under the old names, and give
a bare holder of attributes for any class.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from lightning_reliability.engine.tally import PlainAnswer

_FORMER_MODULES = (
    "evaluation.wrapper",
    "model.notes",
    "monitor.measurement",
    "monitor.population",
    "monitor.reporting",
    "monitor.run",
    "monitor.share",
    "monitor.spending",
    "monitor.step.choice",
)
# The private classes that released pickles name, and that have moved or been renamed since.
_MOVED = {"engine.plain_pass": {"FirstAnswer": PlainAnswer}}
_OF_A_SIMULATION = ("estimator", "score", "p_min", "batch_size")


class _Attributes:
    # A trainer bound these methods of the module to each callback.
    log = log_dict = None


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if not name[0].isupper():
            raise AttributeError(name)
        return _Attributes


for _name in _FORMER_MODULES:
    sys.modules.setdefault(f"lightning_reliability.{_name}", _FormerModule(_name))
for _name, _classes in _MOVED.items():
    _module = sys.modules.setdefault(f"lightning_reliability.{_name}", ModuleType(_name))
    vars(_module).update(_classes)


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The state of release 0.1 or 0.2, in the form that `__getstate__` gives today."""
    if "_arguments" in state:
        return state
    state = dict(state)
    tracks, reporter = state.pop("_tracks"), state.pop("_reporter")
    if "_settings" in state:
        arguments, panel = _of_release_2(state, tracks, reporter), state["_fit"].panel_ids
    else:
        arguments, panel = _of_release_1(state, tracks), state.pop("_fit_panel_ids")
    for name in ("_settings", "_fit", "_run", "_loop", "_patches", "_earlier", "_estimated"):
        state.pop(name, None)
    return {
        **state,
        "_arguments": {**arguments, "prefix": state["prefix"]},
        "_panel_ids": panel,
        "_latest": getattr(reporter, "latest", {}),
    }


def _of_release_1(state: dict[str, Any], tracks: dict[str, Any]) -> dict[str, Any]:
    metrics = {name: vars(vars(each)["metric"]) for name, each in tracks.items()}
    metric = next(iter(metrics.values()))
    own = ("num_inputs", "reference", "forward", "unpack", "every_n_epochs", "dataloader")
    return {
        "noise": {name: each["_simulation"].noise for name, each in metrics.items()},
        "critical_scale": next(iter(tracks.values())).with_scales,
        **{name: state[f"_{name}"] for name in own},
        **{name: metric[name] for name in ("p_critical", "seed")},
        **{name: getattr(metric["_simulation"], name) for name in _OF_A_SIMULATION},
    }


def _of_release_2(state: dict[str, Any], tracks: dict[str, Any], reporter: Any) -> dict[str, Any]:
    settings, track = vars(state["_settings"]), next(iter(tracks.values()))
    wishes = vars(settings["wishes"])
    return {
        "noise": {name: each.simulation.noise for name, each in tracks.items()},
        "critical_scale": track.with_scales,
        "p_critical": track.p_critical,
        "seed": track.seed,
        "budget": settings["spending"].setting,
        "reference": "label" if wishes["needs_targets"] else "prediction",
        "every_n_epochs": state["_every_n_epochs"],
        "save_counterexamples": reporter._save_counterexamples,
        **{name: settings[name] for name in ("num_inputs", "survey", "dataloader")},
        **{name: wishes[name] for name in ("forward", "unpack", "perturb", "perturb_at")},
        **{name: getattr(track.simulation, name) for name in _OF_A_SIMULATION},
    }
