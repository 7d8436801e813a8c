"""Read from a first batch, and from the user's arguments, which parts are inputs and targets.

For the batch `{"image": ..., "label": ..., "id": ...}` and a network that was seen to get `image`,
the answer is that the noise goes on `image`, that `label` holds the targets, and that `id` only
travels along. It is given as an `InputKind`, which splits all later batches in that way.

Where nothing was seen, *convention* decides: `read_batch` takes a pair as (inputs, targets), and
knows the usual keys of a dict. The user's `unpack` overrides that.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD_ADVICE, CallOptions
from lightning_reliability.engine.inputs.batches import count_rows, read_batch
from lightning_reliability.engine.kinds.base import InputKind, Reader
from lightning_reliability.engine.kinds.example import TARGETS
from lightning_reliability.engine.kinds.graphs import EDGES, Graphs
from lightning_reliability.engine.kinds.tensors import Tensors, emptied
from lightning_reliability.engine.kinds.text import TextParts
from lightning_reliability.model.exports import labels_and_probabilities, read_export
from lightning_reliability.model.forms import Entrance
from lightning_reliability.model.inputs import ONLY_STRINGS, Arguments, has_rows, text_key
from lightning_reliability.noise.text import NO_STRINGS
from lightning_reliability.rule.proposals.targets import (
    TargetClues,
    score_or_default,
    target_part,
    transcript_part,
)
from lightning_reliability.rule.replaying.callers import Picker, whole_output
from lightning_reliability.scores.base import output_tensor
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves, parts_of, strings_in

# A selector takes one loader's part from a batch. `unpack`, or else convention, is applied to that.
Selector = Callable[[Any], Any]


def whole_batch(batch: Any) -> Any:
    """Select all of a batch, which has only one loader's part."""
    return batch


class FirstBatch:
    """A first batch with the user's arguments. Its parts are named by their paths in it.

    The functions that it returns last for the whole run, so none of them may refer to this object,
    which holds the batch on the device.

    Args:
        parts: The batch's tensors with one row an input.
        understood: Whether the model is known to take the batch, so that it needs no convention.

    Attributes:
        usual_inputs: The names of the inputs that `unpack` or convention gives. None among them
            stands for a tensor that `unpack` computes.
    """

    def __init__(
        self,
        batch: Any,
        parts: dict[str, Tensor],
        select: Selector,
        options: CallOptions,
        *,
        understood: bool,
    ) -> None:
        self._batch = batch
        self._parts = parts
        self._select = select
        self._options = options
        try:
            self._usual_pair = read_batch(select(batch), options.unpack)
        except (ValueError, TypeError):
            if options.unpack is not None or not understood:
                raise
            self._usual_pair = None
        self._strings = _row_strings(batch, select(batch), parts)
        self._text = name_of_noisy_text(batch, select(batch), parts, options)
        self._names_by_id = {id(tensor): name for name, tensor in parts.items()}
        if self._text in self._strings:
            self._names_by_id[id(self._strings[self._text])] = self._text

        self.usual_inputs: set[str | None] = set()
        self._usual_targets: Any = None
        self._usual_target_name: str | None = None
        if self._usual_pair is not None:
            inputs, self._usual_targets = self._usual_pair
            self.usual_inputs = self.names_of(inputs)
            self._usual_target_name = self._names_by_id.get(id(self._usual_targets))

    @property
    def has_transcripts(self) -> bool:
        """Whether `unpack` or convention gives strings as the targets."""
        return are_strings(self._usual_targets)

    def names_of(self, tree: Any) -> set[str | None]:
        """Return the names that a tree's tensors have in the batch, with None for any other."""
        members = leaves(tree) if self._text is None else parts_of(tree)
        return {self._names_by_id.get(id(member)) for member in members.values()}

    # The targets

    def target(self, clues: TargetClues) -> str | None:
        """Return the name of the targets that `unpack` gives, or else of the likeliest part.

        The name is `TARGETS` if `unpack` computes them.
        """
        if are_strings(clues.output):
            transcripts = self._name_of_transcripts()
            if transcripts is not None:
                return transcripts
        if self._options.unpack is not None:
            if self._usual_target_name:
                return self._usual_target_name
            return TARGETS if isinstance(self._usual_targets, Tensor) else None
        try:
            return self.likeliest_target(clues)
        except ValueError:
            if self._options.needs_targets:
                raise
            return None

    def likeliest_target(self, clues: TargetClues) -> str | None:
        """Return the name of the tensor that the clues point to, even if `unpack` is given."""
        return target_part(
            self._parts,
            clues,
            score_or_default(self._options.score),
            usual=self._usual_target_name,
            group_by=str(self._options.group_by),
        )

    def _name_of_transcripts(self) -> str | None:
        """Return the name of the strings by which outputs that are text are judged."""
        options = self._options
        names = [name for name in self._strings if name != self._text]
        if self.has_transcripts:
            same = (name for name in names if self._strings[name] is self._usual_targets)
            return next(same, TARGETS)
        if options.unpack is not None or not options.needs_targets:
            return None
        return transcript_part([name for name in names if name != str(options.group_by)])

    # The kind of input

    def kind(
        self, reaching: Collection[str], target: str | None, controls: Collection[str] = ()
    ) -> InputKind:
        """Return how batches like this one are split into examples and put together again.

        Args:
            reaching: The parts that go to the network.
            controls: The parts that the step reads as Python values, and so may branch on.
        """
        batch = self._batch
        inputs = self._input_names(reaching, target)
        targets_are_text = target in self._strings or (target == TARGETS and self.has_transcripts)
        read = _reader(self._select, self._options, target, targets_are_text)
        if is_graph(batch):
            return Graphs.of(read, batch, self._noisy_part_of_graphs(), inputs)
        return Tensors(
            read,
            emptied(batch, self._parts),
            names=list(self._parts),
            inputs=inputs,
            noisy=self._noisy_part(inputs),
            controls=frozenset(name for name in controls if name != target),
            on_host=_names_on_the_host(batch),
            whole=len(leaves(self._select(batch))) == len(leaves(batch)),
            strings=TextParts(self._text, target if targets_are_text else None),
        )

    def _input_names(self, reaching: Collection[str], target: str | None) -> list[str]:
        """Return the parts that reach the network, without the targets unless they are all."""
        reached = [name for name in self._parts if name in reaching]
        inputs = [name for name in reached if name != target]
        if self._text is not None:
            _check_text_is_read(self._text, inputs, reaching, self._options)
            return [self._text, *inputs]
        return inputs if inputs else reached

    def _noisy_part(self, inputs: list[str]) -> str | None:
        """Return which of the inputs gets the noise, or None if a layer's output does."""
        if self._text is not None:
            return self._text
        named_by_unpack = None
        if self._options.unpack is not None and len(self.usual_inputs) == 1:
            (named_by_unpack,) = self.usual_inputs
        tensors = {name: self._parts[name] for name in inputs}
        return self._options.noisy_part(tensors, named_by_unpack)

    def _noisy_part_of_graphs(self) -> str:
        """Return what `perturb` names, or else the node features, the positions or the edges."""
        options = self._options
        if options.perturb:
            noisy = str(options.perturb)
        else:
            noisy = next((name for name in ("x", "pos") if name in self._parts), EDGES)
        if options.perturb_at is not None or noisy not in (*self._parts, EDGES):
            raise ValueError(
                f"Noise on graphs goes on one of {list(self._parts)}. Name it with `perturb=`."
            )
        return noisy

    # The call by convention

    def by_convention(self, module: Any) -> MeasuredCall:
        """Return the call of the module or `forward` on the inputs of `unpack` or convention."""
        options = self._options
        kind = self._kind_of_usual_inputs()
        network = options.network(module)
        entrance = Entrance(module)
        _, targets = self._required_pair()
        target = None if targets is None else TARGETS
        if self._usual_target_name:
            target = self._usual_target_name
        score = options.score
        if score is None and are_strings(targets) and options.needs_targets:
            score = WordErrors()
        return MeasuredCall(
            kind,
            lambda inputs, rows: Arguments.of(inputs).apply_through(entrance, network),
            score,
            description=(options.forward_text, options.targets_text(target)),
            on_inputs=True,
        )

    def _kind_of_usual_inputs(self) -> InputKind:
        """Return a kind that keeps only the inputs and targets of `unpack` or convention."""
        options = self._options
        select = self._select
        tensors = self.usual_input_tensors()
        inputs, targets = self._required_pair()
        text = name_of_noisy_text(inputs, inputs, tensors, replace(options, unpack=None))
        if not tensors and text is None:
            raise TypeError(ONLY_STRINGS)
        return Tensors(
            lambda batch: read_batch(select(batch), options.unpack),
            emptied(inputs, tensors),
            names=list(tensors),
            inputs=list(tensors) if text is None else [text, *tensors],
            noisy=options.noisy_part(tensors) if text is None else text,
            on_host=_names_on_the_host(inputs),
            strings=TextParts(text, TARGETS if are_strings(targets) else None),
        )

    def usual_input_tensors(self) -> dict[str, Tensor]:
        """Return the tensors with rows among the inputs that `unpack` or convention gives."""
        inputs, _ = self._required_pair()
        return {name: tensor for name, tensor in leaves(inputs).items() if has_rows(tensor)}

    def _required_pair(self) -> tuple[Any, Any]:
        """Return the inputs and targets of `unpack` or convention, or raise why there are none."""
        pair = self._usual_pair
        if pair is None:
            pair = read_batch(self._select(self._batch), self._options.unpack)
        assert pair is not None
        return pair

    # The outputs

    def picker(self, output: Any, judged: Collection[str] = ()) -> Picker:
        """Return how to take what is scored from outputs like this one.

        Args:
            output: What the network returned. A score of the user's own gets all of it.
            judged: The paths of those tensors in it that a step was seen to judge.
        """
        if not self._options.has_custom_score and not judged and labels_and_probabilities(output):
            # Later calls check the labels only on a CPU, so this one refuses bad ones anywhere.
            read_export(output, may_wait=True)
            return read_export
        tensors = leaves(output)
        rows = count_rows(self._batch, self._parts)
        if self._options.has_custom_score or not tensors:
            return whole_output
        if rows > 1 and all(tensor.ndim == 0 for tensor in tensors.values()):
            raise ValueError(f"The network returns nothing with one row an input. {FORWARD_ADVICE}")
        with_rows = [path for path, tensor in tensors.items() if tensor.shape[:1] == (rows,)]
        paths = [path for path in with_rows if path in judged]
        # The scores find a bare tensor or the `logits` by themselves.
        if output_tensor(output) is not None and paths in ([], [""], ["logits"]):
            return whole_output
        if not paths:
            paths = with_rows
        if len(paths) != 1:
            raise ValueError(
                f"The network returns the tensors {list(tensors)}, and nothing shows which "
                f"one to score. {FORWARD_ADVICE} For the second of a tuple, that is "
                "`forward=lambda module, x: module(x)[1]`."
            )
        return picker_of(paths[0])


def picker_of(path: str) -> Picker:
    """Return the picker of the one tensor that has this path in a network's output."""
    return partial(_tensor_at, path)


def _tensor_at(path: str, output: Any) -> Tensor:
    return leaves(output)[path]


def _names_on_the_host(tree: Any) -> frozenset[str]:
    return frozenset(name for name, tensor in leaves(tree).items() if tensor.is_cpu)


def _reader(
    select: Selector, options: CallOptions, target: str | None, targets_are_text: bool
) -> Reader:
    """Return a function that gives a batch with its targets, or None if it offers nothing."""

    def read(batch: Any) -> tuple[Any, Any] | None:
        selected = select(batch)
        pair = (selected, None) if options.unpack is None else read_batch(selected, options.unpack)
        if selected is None or pair is None:
            return None
        if target is None or target == TARGETS:
            return batch, pair[1]
        parts = strings_in(batch) if targets_are_text else leaves(batch)
        return batch, parts.get(target)

    return read


def _row_strings(batch: Any, selected: Any, parts: dict[str, Tensor]) -> dict[str, Any]:
    """Return the lists in `selected` that have one string an input, by their names in `batch`."""
    selected_ids = {id(strings) for strings in strings_in(selected).values()}
    rows = count_rows(batch, parts)
    return {
        name: strings
        for name, strings in strings_in(batch).items()
        if id(strings) in selected_ids and len(strings) == rows
    }


def name_of_noisy_text(
    batch: Any, selected: Any, parts: dict[str, Tensor], options: CallOptions
) -> str | None:
    """Return the name of the strings that get the typos, or None if no strings of the batch do.

    Args:
        selected: The part of the batch that belongs to the measured loader.
        parts: The batch's tensors with one row an input.
    """
    if not options.on_strings:
        return None
    candidates = _row_strings(batch, selected, parts)
    input_ids = _ids_of_input_strings(selected, options)
    if options.perturb is None and input_ids:
        candidates = {
            name: strings for name, strings in candidates.items() if id(strings) in input_ids
        }
    if candidates:
        return text_key(candidates, options.perturb)
    if not input_ids:
        raise ValueError(NO_STRINGS)
    return None


def _ids_of_input_strings(selected: Any, options: CallOptions) -> set[int]:
    """Return the ids of the lists of strings that `unpack` or their position marks as inputs."""
    if options.unpack is None and not isinstance(selected, list | tuple):
        return set()
    pair = read_batch(selected, options.unpack)
    if pair is None:
        return set()
    return {id(strings) for strings in strings_in(pair[0]).values()}


def _check_text_is_read(
    text: str, tensors: list[str], reaching: Collection[str], options: CallOptions
) -> None:
    """Refuse typos in strings that the network may never read, which would make it look safe."""
    user_has_named_it = options.perturb is not None or options.unpack is not None
    if text not in reaching or (tensors and not user_has_named_it):
        raise ValueError(
            f"The network gets the batch's {tensors}, which typos in {text!r} would not change. "
            "For token ids, give `Typos` the loader's tokenizer. If the network does read "
            f"{text!r}, say so with `perturb={text!r}`."
        )
