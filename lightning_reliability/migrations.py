"""Bring the states that earlier releases pickled into the form that this release writes.

Each function takes the state of one class, from any release, and leaves a current one as it is.
`aliases.py` stands in for the private classes that the old states hold.
"""

from __future__ import annotations

from typing import Any

State = dict[str, Any]

# Up to release 0.4, an estimate kept these classes among its diagnostics, as floats with NaN.
_CLASS_FIELD_OF_A_DIAGNOSTIC = {
    "label": "labels",
    "clean_class": "clean_classes",
    "failure_class": "failure_classes",
}
_SIMULATION_ARGUMENTS = ("estimator", "score", "p_min", "batch_size")
# A monitor of release 0.1 or 0.2 pickled these parts, which a new one builds from its arguments.
_REBUILT_PARTS = ("_settings", "_fit", "_run", "_loop", "_patches", "_earlier", "_estimated")


def estimate_state(state: State) -> State:
    """Move the classes of an `Estimate` from its diagnostics to their own integer fields."""
    diagnostics = dict(state.get("diagnostics", {}))
    classes = {
        field: diagnostics.pop(name).nan_to_num(-1).long()
        for name, field in _CLASS_FIELD_OF_A_DIAGNOSTIC.items()
        if name in diagnostics
    }
    no_classes = dict.fromkeys(_CLASS_FIELD_OF_A_DIAGNOSTIC.values())
    return {**no_classes, **state, **classes, "diagnostics": diagnostics}


def history_state(state: State) -> State:
    """Give a `History` of release 0.1 the summaries that it lacks."""
    return {"summaries": {}, **state}


def monitor_state(state: State) -> State:
    """Recover the constructor's arguments from a `ReliabilityMonitor` of release 0.1 or 0.2."""
    if "_arguments" in state:
        return state
    state = dict(state)
    tracks = state.pop("_tracks")
    reporter = state.pop("_reporter")
    if "_settings" in state:
        arguments = _monitor_arguments_of_release_0_2(state, tracks, reporter)
        panel_ids = state["_fit"].panel_ids
    else:
        arguments = _monitor_arguments_of_release_0_1(state, tracks)
        panel_ids = state.pop("_fit_panel_ids")
    return {
        **{name: part for name, part in state.items() if name not in _REBUILT_PARTS},
        "_arguments": {**arguments, "prefix": state["prefix"]},
        "_panel_ids": panel_ids,
        "_latest": getattr(reporter, "latest", {}),
    }


def _monitor_arguments_of_release_0_1(state: State, tracks: dict[str, Any]) -> dict[str, Any]:
    metrics = {noise: vars(track.metric) for noise, track in tracks.items()}
    first_track = next(iter(tracks.values()))
    first_metric = next(iter(metrics.values()))
    kept_by_name = ("num_inputs", "reference", "forward", "unpack", "every_n_epochs", "dataloader")
    return {
        "noise": {noise: metric["_simulation"].noise for noise, metric in metrics.items()},
        "critical_scale": first_track.with_scales,
        "p_critical": first_metric["p_critical"],
        "seed": first_metric["seed"],
        **{name: state[f"_{name}"] for name in kept_by_name},
        **{name: getattr(first_metric["_simulation"], name) for name in _SIMULATION_ARGUMENTS},
    }


def _monitor_arguments_of_release_0_2(
    state: State, tracks: dict[str, Any], reporter: Any
) -> dict[str, Any]:
    settings = vars(state["_settings"])
    wishes = vars(settings["wishes"])
    first_track = next(iter(tracks.values()))
    return {
        "noise": {noise: track.simulation.noise for noise, track in tracks.items()},
        "critical_scale": first_track.with_scales,
        "p_critical": first_track.p_critical,
        "seed": first_track.seed,
        "budget": settings["spending"].setting,
        "reference": "label" if wishes["needs_targets"] else "prediction",
        "every_n_epochs": state["_every_n_epochs"],
        "save_counterexamples": reporter._save_counterexamples,
        **{name: settings[name] for name in ("num_inputs", "survey", "dataloader")},
        **{name: wishes[name] for name in ("forward", "unpack", "perturb", "perturb_at")},
        **{name: getattr(first_track.simulation, name) for name in _SIMULATION_ARGUMENTS},
    }


def evaluation_state(state: State) -> State:
    """Turn the attributes of an `Evaluation` of release 0.3 or 0.4 into version 1 of its state."""
    if "version" in state:
        return state
    if "_monitor" in state:
        state = _with_the_parts_of_the_monitor(state)
    history = state["_history"]
    noises = dict.fromkeys([*state.get("_first", {}), *state["_summaries"]])
    return {
        "version": 1,
        "records": history.records,
        "summaries": {moment: summary.plain() for moment, summary in history.summaries.items()},
        "description": state["_description"],
        "column_names": state.get("_columns"),
        "reason": state.get("reason", ""),
        "noises": {noise: _state_under_noise(state, noise) for noise in noises},
        "requirements": [requirement._asdict() for requirement in state["_requirements"]],
    }


def _with_the_parts_of_the_monitor(state: State) -> State:
    """Add to a state of release 0.3, which kept its whole monitor, the parts that 0.4 kept."""
    monitor = state["_monitor"]
    return {
        **state,
        "_history": monitor.history,
        "_latest": {noise: monitor.latest(noise) for noise in state["_summaries"]},
        "_description": monitor.describe(),
    }


def _state_under_noise(state: State, noise: str) -> State:
    first_answer = state.get("_first", {}).get(noise)
    logged = vars(state["_metrics"]) if "_metrics" in state else {}
    return {
        "plain_answer": None if first_answer is None else first_answer._asdict(),
        "logged_clean": logged.get("clean", {}),
        "logged_noisy": logged.get("noisy", {}).get(noise, {}),
        "contradiction": logged.get("contradictions", {}).get(noise, ""),
        "multiple": state.get("_multiples", {}).get(noise),
        "estimates": _estimates_state(state, noise) if noise in state["_summaries"] else None,
    }


def _estimates_state(state: State, noise: str) -> State:
    importance = state.get("_importance", {}).get(noise)
    return {
        "summary": state["_summaries"][noise].plain(),
        "latest": state["_latest"][noise].fields(),
        "error_rate": _evidence_state(state.get("_error_rate", {}).get(noise)),
        "unreliable": _evidence_state(state.get("_unreliable", {}).get(noise)),
        "importance": None if importance is None else importance._asdict(),
        "rows": state.get("_rows", {}).get(noise),
    }


def _evidence_state(by_group: dict[Any, Any] | None) -> State | None:
    if by_group is None:
        return None
    return {group: evidence._asdict() for group, evidence in by_group.items()}


def comparison_state(state: State) -> State:
    """Turn the attributes of a `ModelComparison` of release 0.4 into version 1 of its state."""
    if "version" in state:
        return state
    return {
        "version": 1,
        "baseline": state["baseline"],
        "candidate": state["candidate"],
        "reason": state.get("reason", ""),
        "differences": {
            noise: {
                "growth": _evidence_state(difference.growth),
                "regressions": [regression._asdict() for regression in difference.regressions],
            }
            for noise, difference in state["_differences"].items()
        },
        "requirements": [requirement._asdict() for requirement in state["_requirements"]],
    }
