"""The old `problem.runner`."""  # SHIM: this whole file

from typing import Any

from torch import Tensor

from lightning_reliability.model.failures import Counterexamples
from lightning_reliability.model.warm_start import TiltMemory


class OldRunner:
    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def scores(self, x: Tensor, index: Tensor, in_reach: bool) -> Tensor:
        return self.problem.scores_at(x, index)

    @property
    def batch_size(self) -> int:
        return self.problem.batch_size

    @property
    def most_inputs(self) -> int | None:
        return self.problem.batching.most_inputs

    @property
    def modes(self) -> int:
        return self.problem.modes

    @property
    def gradient_fault(self) -> str | None:
        return self.problem.gradient_fault

    @property
    def unsound(self) -> str | None:
        return self.problem.unsound

    @property
    def random_outputs(self) -> bool:
        return self.problem.random_outputs

    @property
    def noise(self) -> Any:
        return self.problem.noise_model

    @property
    def score(self) -> Any:
        return self.problem.scorer.score

    @property
    def targets(self) -> Tensor | None:
        return self.problem.scorer.targets

    @property
    def smoothed(self) -> bool:
        return self.problem.scorer.smoothed

    @property
    def clean(self) -> Tensor:
        return self.problem.clean.inputs

    @property
    def clean_scores(self) -> Tensor | None:
        return self.problem.clean.scores

    @property
    def clean_classes(self) -> Tensor | None:
        return self.problem.clean.classes

    @property
    def calls(self) -> Tensor:
        return self.problem.ledger.calls

    @property
    def plain(self) -> Tensor:
        return self.problem.ledger.plain

    @property
    def counterexamples(self) -> Counterexamples:
        return self.problem.ledger.counterexamples

    @property
    def counter(self) -> Any:
        return self.problem.ledger.counter

    @property
    def perturbed(self) -> Any:
        return self.problem.model.perturbed

    @property
    def traits(self) -> Any:
        return self.problem.model.traits

    @property
    def example(self) -> Tensor:
        return self.problem.model.empty_batch

    @property
    def warm_start(self) -> TiltMemory:
        return self.problem.tilt_memory

    @property
    def outputs(self) -> Any:
        return self.problem.model.outputs

    @property
    def limit_batches(self) -> Any:
        return self.problem.batching.limit_to

    @property
    def within_memory(self) -> Any:
        return self.problem.batching.within_memory
