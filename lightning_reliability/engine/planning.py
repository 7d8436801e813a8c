"""Apply the plan to one measurement: the size of its panel, and the rows that get draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT, SCALES_COST_FACTOR
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.example import keys_of
from lightning_reliability.engine.plan import Budget, Costs, Plan, plan
from lightning_reliability.engine.prices import Prices
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stream import Stream
from lightning_reliability.engine.subject import RowsAtHand


@dataclass(frozen=True)
class Planner:
    """The numbers that `plan` is given. They are the same on every rank and under every noise.

    Attributes:
        allowed_calls: What the `budget` argument allows each noise, or None for no limit.
        budget: The part of those calls that can be planned.
        asked: The size of the panel that `num_inputs` asks for, as far as there are inputs.
        panel_grows: Whether the panel gets more inputs than that if the budget pays for them.
    """

    run: Run
    selection: Selection
    allowed_calls: int | None
    budget: Budget
    costs: Costs
    asked: int
    panel_grows: bool

    @classmethod
    def of(cls, run: Run, selection: Selection, trained_rows: int, unpaid_calls: int) -> Planner:
        """Gather the numbers from all ranks. The `unpaid_calls` are those of each noise."""
        asked = len(selection.candidates[: run.settings.panel_size])
        budget = run.planned_budget(run.settings.panel_size or asked, trained_rows)
        allowed_calls = budget.calls
        if allowed_calls is not None and run.policy.is_explicit:
            budget = replace(budget, calls=max(allowed_calls - unpaid_calls, 0))
        of_each_rank = run.runtime.gather(run.costs(list(selection.held.values())))
        highest_costs = max(of_each_rank, key=lambda costs: costs.visit)
        panel_grows = run.settings.num_inputs == "auto" and not run.policy.is_automatic
        return cls(run, selection, allowed_calls, budget, highest_costs, asked, panel_grows)

    @property
    def surveyed(self) -> int:
        """How many rows stay in memory, and so can be sketched."""
        return len(self.selection.order) if self.run.settings.survey else 0

    @property
    def rows(self) -> int:
        """How many rows can be drawn from."""
        return len(self.selection.census) if self.run.measures_every_row else self.surveyed

    @property
    def plan(self) -> Plan:
        return plan(self.budget, self.rows, self.surveyed, self.costs)

    @property
    def prices(self) -> Prices:
        """What more work would cost in this measurement."""
        policy = self.run.policy
        census = self.selection.census
        # `evaluate` may validate a module once more under each noise, at one call for each row.
        validated_rows = 0 if policy.terms.in_training else len(census) + census.left_out.total()
        return Prices(
            plain_share=self.budget.plain_share,
            rows=self.rows,
            rounds=self.plan.rounds,
            surveyed=self.surveyed,
            costs=self.costs,
            calls_an_input=self.run.calls_an_input
            * (SCALES_COST_FACTOR if policy.with_scales else 1),
            noises=policy.noises,
            validated_rows=validated_rows,
            asked=self.asked,
            budget=(self.allowed_calls or 0) * policy.noises,
            was_short=self.plan.estimates < self.asked,
        )

    def panel_size(self) -> int:
        """Return the size of the panel. A resumed run keeps the size that it had."""
        if self.allowed_calls is None or self.run.unscored or not self.asked:
            return self.asked
        stored_size = len(self.run.memory.panel_ids)
        if stored_size:
            return stored_size if self.panel_grows else min(self.asked, stored_size)
        size = self.plan.panel_size(self.asked)
        if not self.panel_grows:
            return size
        # This is only a ceiling. Under a costlier method, as for a flat score, the plan lowers it.
        wanted = min(self.allowed_calls // CALLS_AN_INPUT, len(self.selection.candidates))
        # A panel that tries to grow never ends smaller than one that does not.
        return max(size, self.plan.panel_size(wanted))

    def plan_after(self, stream: Stream) -> Plan:
        """Return the plan, with the rounds of the streamed rows if any rank has had some."""
        of_each_rank = self.run.runtime.gather(stream.rounds)
        streamed = [rounds for rounds in of_each_rank if rounds is not None]
        if not streamed:
            return self.plan
        # Rows that have passed cannot be drawn from again, so all rows keep to their rounds.
        return replace(self.plan, first_rounds=min(streamed), rounds=min(streamed))

    def rows_at_hand(self, plan: Plan, stream: Stream) -> RowsAtHand:
        """Return this rank's rows, and which of them wait for the draws of the plan."""
        keys = self._keys_to_draw(plan, stream)
        is_uniform = self.selection.census.coverage(keys).in_set_sample
        waiting = self.selection.held | {row.key: row for row in stream.waiting}
        return RowsAtHand(
            by_key={row.key: row for row in stream.kept} | waiting,
            uniform=[waiting[key] for key in keys[is_uniform].tolist() if key in waiting],
            oversampled=[waiting[key] for key in keys[~is_uniform].tolist() if key in waiting],
        )

    def _keys_to_draw(self, plan: Plan, stream: Stream) -> np.ndarray:
        """Return the keys of the survey's first rows and then of others, as many as are planned."""
        every_key = self.selection.census.keys
        surveyed = keys_of(self.selection.order)[: plan.rows]
        others = every_key[~np.isin(every_key, surveyed)][: plan.rows - len(surveyed)]
        key_limit = min(self.run.runtime.gather(stream.key_limit))
        # In the random order of the keys, a run that is cut short still has a random sample.
        return np.sort(np.concatenate([surveyed, others[others < key_limit]]))
