"""Apply the plan to one measurement: the size of its panel, and the rows that get draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT, USUAL_PANEL
from lightning_reliability.engine.inputs.census import KEYS
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.example import keys_of
from lightning_reliability.engine.plan import Budget, Costs, Plan, calls_for, plan
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stream import Stream
from lightning_reliability.engine.subject import RowsAtHand

# So many times the panel halves the intervals.
_LARGER_PANEL = 4


@dataclass(frozen=True)
class Planner:
    """The numbers that `plan` is given. They are the same on every rank and under every noise.

    Attributes:
        allowed_calls: What the `budget` argument allows each noise; zero if there is no limit.
        budget: The part of that which can be planned.
        asked: The size of the panel that `num_inputs` asks for, as far as there are inputs.
    """

    run: Run
    selection: Selection
    allowed_calls: int
    budget: Budget
    costs: Costs
    asked: int

    @classmethod
    def of(cls, run: Run, selection: Selection, trained_rows: int, unpaid_calls: int) -> Planner:
        asked = len(selection.candidates[: run.settings.panel_size])
        budget = run.planned_budget(run.settings.panel_size or asked, trained_rows)
        allowed_calls = budget.calls or 0
        if run.policy.is_explicit:
            budget = replace(budget, calls=max(allowed_calls - unpaid_calls, 0))
        own_costs = run.costs(list(selection.held.values()))
        costs = max(run.runtime.gather(own_costs), key=lambda each: each.visit)
        return cls(run, selection, allowed_calls, budget, costs, asked)

    @property
    def surveyed(self) -> int:
        return len(self.selection.order) if self.run.settings.survey else 0

    @property
    def rows(self) -> int:
        """How many can be drawn from."""
        return len(self.selection.census) if self.run.measures_every_row else self.surveyed

    @property
    def plan(self) -> Plan:
        return plan(self.budget, self.rows, self.surveyed, self.costs)

    def panel_size(self) -> int:
        """What was asked for, as far as the budget pays. A resumed run keeps its size."""
        run = self.run
        if self.budget.calls is None or run.unscored or not self.asked:
            return self.asked
        grows = run.settings.num_inputs == "auto" and not run.policy.is_automatic
        if run.panel_ids:
            return len(run.panel_ids) if grows else min(self.asked, len(run.panel_ids))
        wanted = max(self.asked, self.allowed_calls // CALLS_AN_INPUT) if grows else self.asked
        size = self.plan.panel_size(min(wanted, len(self.selection.candidates)))
        if size < self.asked:
            calls = self.allowed_calls * len(run.settings.simulations)
            notices.warn_of_smaller_panel(calls, self.asked, size, self._budget_for(self.asked))
        return size

    def plan_after(self, stream: Stream) -> Plan:
        """Rows that have passed cannot be drawn from again, so all keep to the rounds of those."""
        streamed = [each for each in self.run.runtime.gather(stream.rounds) if each is not None]
        if not streamed:
            return self.plan
        return replace(self.plan, first_rounds=min(streamed), rounds=min(streamed))

    def rows_at_hand(self, plan: Plan, stream: Stream) -> RowsAtHand:
        """The first rows of the survey get draws, and then the other rows in the order of keys."""
        census = self.selection.census
        keys = keys_of(self.selection.order)[: plan.rows]
        others = census.keys[~np.isin(census.keys, keys)][: plan.rows - len(keys)]
        others = others[others < min(self.run.runtime.gather(stream.key_limit), default=KEYS)]
        keys = np.concatenate([keys, others])
        # In the random order of the keys, a run that is cut short still has a random sample.
        keys.sort()
        uniform = census.coverage(keys).uniform

        waiting = self.selection.held | {each.key: each for each in stream.waiting}
        return RowsAtHand(
            by_key={each.key: each for each in stream.kept} | waiting,
            uniform=[waiting[key] for key in keys[uniform].tolist() if key in waiting],
            dense=[waiting[key] for key in keys[~uniform].tolist() if key in waiting],
        )

    def remedy(self, panel: int) -> str:
        """The arguments that would narrow the intervals, as the user would write them."""
        settings = self.run.settings
        wanted = max(USUAL_PANEL, _LARGER_PANEL * panel)
        arguments = []
        grows_with_the_budget = settings.num_inputs == "auto" and self.budget.calls is not None
        if panel < len(self.selection.census) and not grows_with_the_budget:
            arguments.append(f"num_inputs={wanted}")
        if self.budget.calls is not None:
            least = max(CALLS_AN_INPUT * wanted, 2 * self.allowed_calls) * len(settings.simulations)
            arguments.append(f"budget={max(self._budget_for(wanted), least)}")
        return " and ".join(arguments)

    def _budget_for(self, estimates: int) -> int:
        """The whole number that, as `budget`, pays for so many estimates under every noise."""
        explicit = replace(self.budget, first_round_is_free=False)
        calls = calls_for(estimates, explicit, self.rows, self.surveyed, self.costs)
        # The set-up of a run with that budget is not known yet, and takes under a thousand calls.
        return 1000 * math.ceil(1 + calls / 1000) * len(self.run.settings.simulations)
