"""Try the model on its inputs without noise, and build the problem."""

from __future__ import annotations

import math
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from lightning_reliability.model.assumptions import check_assumptions
from lightning_reliability.model.checks import check_gaps_are_accepted
from lightning_reliability.model.context import CleanPasses, Context, Pass
from lightning_reliability.model.failures import FailingDraws
from lightning_reliability.model.ledger import Ledger
from lightning_reliability.model.managed import without_targets
from lightning_reliability.model.memory import Batching, default_batch_size, is_out_of_memory
from lightning_reliability.model.outputs import (
    check_labels,
    fit_scorer,
    fitting_score,
    split_off_targets,
)
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.probes import Prober
from lightning_reliability.model.problem import CleanResults, Flaws, Problem
from lightning_reliability.model.runner import Runner
from lightning_reliability.model.scorer import Scorer
from lightning_reliability.model.state.contents import Contents
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.model.warm_start import TiltMemory
from lightning_reliability.noise.base import Noise, bind, flat, working_dtype
from lightning_reliability.scores.base import BuiltInScore, Score
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.trees import detached_copy


def build_problem(
    perturbed: PerturbedModel,
    contents: Contents,
    targets: Tensor | None,
    context: Context,
    *,
    noise: Noise,
    score: Score | None,
    p_min: float,
    batch_size: int | None,
    seed: int,
    autocast: torch.dtype | None,
) -> Problem:
    """Return the checked problem of one or more inputs. Call it inside a guard for `MEASURING`."""
    runner, clean = _runner_and_inputs(perturbed, contents, context, autocast)
    runner = replace(runner, reads_exports=score is None or isinstance(score, BuiltInScore))
    if targets is not None:
        targets = _copy_on(targets, runner.empty_batch.device)
    random = Randomness(seed, clean.device, working_dtype(clean))
    noise_map = bind(noise, clean, context.factor)
    index = torch.arange(len(clean), device=clean.device)

    runner, first_passes = _first_passes(runner, clean, index, context)
    first_outputs = without_targets(first_passes[0].outputs)
    score = fitting_score(score, first_outputs)
    check_labels(score, targets, first_outputs)
    batching, convolves = _batching(runner, clean, index, batch_size, context)
    passes = _all_passes(runner, batching, clean, first_passes, context)
    check_gaps_are_accepted(clean, passes)

    kept_passes = None
    if context.wants_clean_passes or context.wants_transcripts:
        kept_passes = CleanPasses(passes, runner.needs_company)
    unfitted = Scorer(score, targets, random.device, random.dtype)
    prober = Prober(runner, batching, noise, clean)
    scorer, clean_results, flaws = _read_passes(
        _safe_to_keep(passes, context), first_outputs, unfitted, prober, kept_passes
    )
    problem = Problem(
        runner=runner,
        scorer=scorer,
        noise=noise,
        clean=clean_results,
        flaws=flaws,
        ledger=runner.ledger,
        batching=batching,
        tilt_memory=TiltMemory(context.warm_start.tilts, len(clean), index.device, random.dtype),
        random=random,
        noise_map=noise_map,
        index=index,
        log_floor=math.log(p_min),
    )
    if context.traits is None:
        problem = check_assumptions(problem, first_outputs, convolves=convolves)
    if context.wants_causes:
        # The sums start here, so that the draws of the checks stay out of them.
        problem.ledger.sum_failures_in(FailingDraws.none(noise_map, flat(clean)))
    return problem


def _runner_and_inputs(
    perturbed: PerturbedModel, contents: Contents, context: Context, autocast: torch.dtype | None
) -> tuple[Runner, Tensor]:
    """Return the model's runner, and a copy of the tensor that gets the noise."""
    with torch.autocast(perturbed.template.device.type, autocast) if autocast else nullcontext():
        inputs = perturbed.clean()
    context.counter.add(perturbed.clean_calls * len(inputs))
    # Apple's GPUs have no float64, so there only the model runs on the device.
    device = torch.device("cpu") if inputs.device.type == "mps" else inputs.device
    clean = inputs.detach().to(device, copy=True)
    runner = Runner(
        perturbed=perturbed,
        contents=contents,
        ledger=Ledger(clean, context.counter, calls_so_far=perturbed.clean_calls),
        empty_batch=inputs[:0].detach().clone(),
        autocast=autocast,
        traits=ModelTraits() if context.traits is None else context.traits,
    )
    return runner, clean


def _copy_on(targets: Tensor, device: torch.device) -> Tensor:
    if device.type == "mps" and targets.dtype == torch.float64:
        targets = targets.float()
    return targets.detach().to(device, copy=True)


def _safe_to_keep(outputs: Any, context: Context) -> Any:
    """Copy outputs that outlive the run: a model may reuse its buffer, and a score write to it."""
    return detached_copy(outputs) if context.wants_clean_passes else outputs


def _first_passes(
    runner: Runner, clean: Tensor, index: Tensor, context: Context
) -> tuple[Runner, list[Pass]]:
    """Return a runner that works on one row, and clean passes that start with the first input."""
    known = context.clean_passes
    if known is not None:
        return replace(runner, needs_company=known.needs_company), known.passes
    runner, outputs = _first_call(runner, clean[:1], index[:1])
    return runner, [Pass(index[:1], _safe_to_keep(outputs, context))]


def _first_call(runner: Runner, x: Tensor, index: Tensor) -> tuple[Runner, Any]:
    """Call the model on one row, alone or else doubled. Return the runner that worked too."""
    try:
        return runner, runner.call(x, index)
    except (RuntimeError, ValueError, IndexError) as error:
        if is_out_of_memory(error):
            raise
        doubling = replace(runner, needs_company=True)
        with suppress(RuntimeError, ValueError, IndexError):
            return doubling, doubling.call(x, index)
        if not isinstance(error, RuntimeError):
            raise
        raise ValueError(
            f"The model failed on a clean batch of shape {list(x.shape)}, {x.dtype}, on "
            f"{runner.empty_batch.device}: {error}. Give the inputs the shape, precision and "
            "device that it expects, for any number of rows."
        ) from error


def _batching(
    runner: Runner, clean: Tensor, index: Tensor, batch_size: int | None, context: Context
) -> tuple[Batching, bool]:
    """Return the size of the batches, and whether sizing them showed that the model convolves."""
    like = runner.empty_batch
    limit = context.warm_start.batch_limit
    if batch_size is not None:
        return Batching(like, batch_size, limit, is_default=False), False
    if runner.perturbed.default_batch_size is not None:
        return Batching(like, runner.perturbed.default_batch_size, limit, is_default=True), False
    activations = _activations(runner, clean[:1], index[:1])
    batch_size = default_batch_size(like, activations.sizes)
    return Batching(like, batch_size, limit, is_default=True), activations.convolves


class _Activations(NamedTuple):
    """The bytes of each tensor that one row saves for its backward pass, and if any is a kernel."""

    sizes: list[int]
    convolves: bool


def _activations(runner: Runner, x: Tensor, index: Tensor) -> _Activations:
    sizes = []
    are_kernels = []

    def note(saved: Tensor) -> Tensor:
        # A transposed or cast weight has a history too, but does not grow with the batch.
        origin = saved if saved._base is None else saved._base
        is_cast_weight = saved.shape[:1] != (1,) and "ToCopy" in type(origin.grad_fn).__name__
        if origin.grad_fn is not None and not is_cast_weight:
            sizes.append(saved.numel() * saved.element_size())
        are_kernels.append(saved.ndim == 4 and origin.grad_fn is None)
        return saved.detach()

    # A model without gradients has nothing to show here.
    with suppress(Exception), torch.enable_grad(), saved_tensors_hooks(note, lambda saved: saved):
        runner.outputs(x.clone().requires_grad_(), index)
    return _Activations(sizes, convolves=any(are_kernels))


def _all_passes(
    runner: Runner, batching: Batching, clean: Tensor, first_passes: list[Pass], context: Context
) -> list[Pass]:
    """Return clean passes that cover every input."""
    # Whoever wants the passes has checked the model, so its first call can stand for its row.
    # Before that, the row goes again in a batch, which shows a lost axis.
    made = first_passes if context.wants_clean_passes else []
    done = sum(len(rows) for rows, _ in made)
    rest = torch.arange(done, len(clean), device=clean.device)

    def passes_of_the_rest() -> list[Pass]:
        return [
            Pass(rows, _safe_to_keep(runner.call(clean.index_select(0, rows), rows), context))
            for rows in rest.split(batching.batch_size)
            if len(rows)
        ]

    return made + batching.within_memory(passes_of_the_rest)


def _read_passes(
    passes: list[Pass],
    first_outputs: Any,
    unfitted: Scorer,
    prober: Prober,
    kept_passes: CleanPasses | None,
) -> tuple[Scorer, CleanResults, Flaws]:
    """Fit the scorer to the clean `passes`, and score them."""
    passes, targets = split_off_targets(passes, unfitted.targets)
    for rows, outputs in passes:
        prober.runner.perturbed.remember(rows, outputs)
    fitted = fit_scorer(replace(unfitted, targets=targets), passes, first_outputs, prober)
    scores = [fitted.scorer.finite_scores(outputs, rows) for rows, outputs in passes]
    clean_results = CleanResults(
        inputs=prober.clean,
        scores=torch.cat([mode_scores.amax(1) for mode_scores in scores]),
        modes=scores[0].shape[1],
        classes=fitted.clean_classes,
        passes=kept_passes,
    )
    return fitted.scorer, clean_results, Flaws(unsound=fitted.unsound)
