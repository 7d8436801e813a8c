"""The one table of the private classes that released pickles name, and that have moved or gone.

Importing the package registers each under its old name. If the old module has gone, a stand-in is
put into `sys.modules`. If it still exists, as `functional` does, the name is added to that live
module, though its source does not show it. `migrations.py` then reads the old states.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

from lightning_reliability.engine.changed_inputs import ChangedInput
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.evaluation.comparison import ModelComparison
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.monitor.callback import ReliabilityMonitor
from lightning_reliability.report.requirement import Requirement
from lightning_reliability.simulation import Simulation


class Gone:
    """It stands in for a class that no longer exists, and only holds an instance's attributes."""

    # A trainer bound these methods of a module to each callback, so a pickle looks them up.
    log = None
    log_dict = None


# The keys are the old module and name. Each is under the first release that pickled it.
ALIASES: dict[tuple[str, str], type] = {
    # Release 0.1
    ("functional", "Simulation"): Simulation,
    ("monitor.measurement", "Track"): Gone,
    ("monitor.reporting", "Reporter"): Gone,
    # Release 0.2
    ("model.notes", "KnownTilts"): Gone,
    ("model.notes", "Notes"): Gone,
    ("monitor.population", "Earlier"): Gone,
    ("monitor.run", "Run"): Gone,
    ("monitor.run", "Settings"): Gone,
    ("monitor.share", "Memory"): Gone,
    ("monitor.spending", "Spending"): Gone,
    ("monitor.step.choice", "Wishes"): Gone,
    # Release 0.3
    ("evaluation.evaluate", "_CappedMonitor"): ReliabilityMonitor,
    ("evaluation.wrapper", "Wrapper"): Gone,
    ("report.findings", "Requirement"): Requirement,
    # Release 0.4
    ("engine.pairing", "Difference"): Gone,
    ("engine.pairing", "Regression"): ChangedInput,
    ("engine.plain_pass", "FirstAnswer"): PlainAnswer,
    ("evaluation.own_metrics", "OwnMetrics"): Gone,
    ("evaluation.partial", "PartialComparison"): ModelComparison,
    ("evaluation.partial", "PartialEvaluation"): Evaluation,
}


class _FormerModule(ModuleType):
    """It stands in for a module that no longer exists. A class that the table lacks is `Gone`.

    A monitor that was pickled in the middle of a fit may hold any class of its release's module.
    """

    def __getattr__(self, name: str) -> type:
        if not name[0].isupper():
            raise AttributeError(name)
        return Gone


def register_aliases() -> None:
    """Make each class of the table importable under its old name."""
    for (path, name), replacement in ALIASES.items():
        setattr(_module(f"lightning_reliability.{path}"), name, replacement)


def _module(name: str) -> ModuleType:
    """Import a module of the package, or register a stand-in if it no longer exists."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        sys.modules[name] = _FormerModule(name)
        return sys.modules[name]
