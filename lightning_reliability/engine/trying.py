"""Try a run's model in dry runs: by itself, or guided by another model's gradients."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

from lightning_reliability.engine.calls.measured import Guide, MeasuredCall
from lightning_reliability.engine.dry_run import DryRun, dry_run, worst_dry_run
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.tensors import Tensors
from lightning_reliability.engine.pairing import take_the_same_examples
from lightning_reliability.engine.ranks.lockstep import on_every_rank
from lightning_reliability.engine.run import Run
from lightning_reliability.errors import ReliabilityWarning
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.forms import on_device

# Under a smaller cap, the calls that timing the model takes would be missed.
_FEWEST_CALLS_TO_TIME = 5000


def try_out(
    run: Run, examples: list[Example], counter: CallCounter, *, is_free: bool = False
) -> None:
    """Make a dry run under each noise on a loader's first rows, and record what it shows.

    Args:
        is_free: Whether no budget pays for the calls, as in a sanity check.
    """
    worker = run.worker()
    budget = run.budget_before_training
    affords_timing = is_free or budget is None or budget >= _FEWEST_CALLS_TO_TIME
    wants_timing = affords_timing and not run.shows_first_figures
    labelled = [example for example in examples if example.labelled]

    def under_each_noise() -> dict[str, DryRun]:
        dry_runs: dict[str, DryRun] = {}
        with worker.running():
            for noise, simulation in run.settings.simulations.items():
                # A call costs the same under every noise, so only the first measures it.
                is_first = not dry_runs
                dry_runs[noise] = dry_run(
                    worker,
                    simulation,
                    labelled,
                    counter,
                    timed=is_first and wants_timing,
                    counted=is_first and run.policy.is_automatic,
                )
        return dry_runs

    dry_runs = on_every_rank(run.runtime, run.lockstep, under_each_noise)
    if len(run.call_by_loader) > 1:
        run.dry_runs.record_worst(run.dry_runs, dry_runs)
    else:
        run.dry_runs.record(dry_runs)


def lacks_gradients(run: Run) -> bool:
    """Say whether the dry run got no input gradient from the model."""
    return bool(run.dry_runs.first.traits.gradient_fault)


def lend_gradients(lender: Run, borrower: Run, examples: list[Example]) -> None:
    """Let the lender's gradients guide the borrower, or warn of why they cannot."""
    if borrower.settings.perturb_at is not None:
        obstacle = "the noise goes inside the model, where the other cannot see it"
    elif not take_the_same_examples(lender, borrower):
        obstacle = "the two take different parts of the batch"
    else:
        obstacle = _try_borrowing(lender, borrower, examples)
    if obstacle:
        borrower.told.warn_once(
            f"Only one model has gradients, and they cannot guide the other, since {obstacle}. So "
            "the other's estimates take more calls, and its deep values may come out too low. "
            "Give both the same inputs, and outputs of the same shape."
        )


def _try_borrowing(lender: Run, borrower: Run, examples: list[Example]) -> str:
    """Keep the lender as the guide if that works on these examples. If not, return the cause."""
    earlier_guides = {loader: call.guide for loader, call in borrower.call_by_loader.items()}
    earlier_dry_runs = dict(borrower.dry_runs)

    has_one_variant = len({example.variant for example in examples}) == 1
    for loader, call in lender.call_by_loader.items():
        lent = call.without_replay() if has_one_variant else call
        borrower.call_by_loader.set_guide(loader, _as_a_guide(lent, lender))

    counter = CallCounter()
    borrower.dry_runs.clear()
    with warnings.catch_warnings():
        # The first dry run has given these warnings.
        warnings.simplefilter("ignore", ReliabilityWarning)
        try_out(borrower, examples, counter)
    borrower.unpaid.add(counter.calls)

    faults = borrower.runtime.gather(borrower.dry_runs.first.traits.gradient_fault)
    fault = next(filter(None, faults), "")
    if fault:
        for loader, guide in earlier_guides.items():
            borrower.call_by_loader.set_guide(loader, guide)
        borrower.dry_runs.record(earlier_dry_runs)
    return fault


def _as_a_guide(call: MeasuredCall, lender: Run) -> Guide:
    """Return the lender's call for another model's batches, which may be on another device."""
    device = lender.runtime.device
    on_host = call.kind.on_host if isinstance(call.kind, Tensors) else ()

    def caller(batch: Any, rows: int) -> Any:
        return call.caller(on_device(batch, device, on_host), rows)

    return Guide(caller, lender.module, call.scope)


def equalize_costs(first: Run, second: Run) -> None:
    """Give two models the costlier one's method and size, so that they get the same plan."""
    for noise in first.settings.simulations:
        both = [first.dry_runs[noise], second.dry_runs[noise]]
        operations = max(tried.operations for tried in both)
        method_number = worst_dry_run(both).method_number
        for run, tried in zip((first, second), both, strict=True):
            shared = replace(tried, operations=operations, method_number=method_number)
            run.dry_runs.record({noise: shared})
