"""What a first batch and the user's arguments say of the inputs and the targets."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, CallOptions
from lightning_reliability.engine.inputs.batches import read_batch, rows_of
from lightning_reliability.engine.kinds.base import InputKind
from lightning_reliability.engine.kinds.example import TARGETS
from lightning_reliability.engine.kinds.graphs import EDGES, Graphs
from lightning_reliability.engine.kinds.tensors import Tensors, emptied
from lightning_reliability.engine.kinds.text import TextParts
from lightning_reliability.model.inputs import ONLY_STRINGS, Arguments, has_rows, text_key
from lightning_reliability.noise.text import NO_STRINGS
from lightning_reliability.rule.proposals.targets import target_part, transcript_part
from lightning_reliability.rule.replaying.callers import Picker
from lightning_reliability.scores.base import output_tensor
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves, parts_of, strings_in


class FirstBatch:
    """`select` takes from a batch what `unpack`, or else convention, is applied to.

    Args:
        parts: The batch's tensors with one row an input.
        understood: Whether the model is known to take the batch, so that it needs no convention.
    """

    def __init__(
        self,
        batch: Any,
        parts: dict[str, Tensor],
        select: Callable[[Any], Any],
        options: CallOptions,
        understood: bool,
    ) -> None:
        self.batch, self.parts, self._select, self.options = batch, parts, select, options
        try:
            self._said = said = read_batch(select(batch), options.unpack)
        except (ValueError, TypeError):
            if options.unpack is not None or not understood:
                raise
            self._said = said = None
        self._names = {id(tensor): name for name, tensor in parts.items()}
        self._strings = row_strings(batch, select(batch), parts)
        self.text = noisy_text(batch, select(batch), parts, options)
        self._names |= {id(x): name for name, x in self._strings.items() if name == self.text}
        self.usual_inputs = self.names_of(said[0]) if said else set()
        self._usual_target = self._names.get(id(said[1])) if said else None

    @property
    def has_transcripts(self) -> bool:
        """Whether `unpack` or convention gives strings as the targets."""
        return self._said is not None and are_strings(self._said[1])

    def names_of(self, tree: Any) -> set[str | None]:
        """Of its tensors in the batch. One that is no part of it is None."""
        found = leaves(tree) if self.text is None else parts_of(tree)
        return {self._names.get(id(each)) for each in found.values()}

    def target(
        self,
        reaching: Collection[str],
        output: Any,
        judged: Collection[str] = (),
        met: Collection[str] = (),
    ) -> str | None:
        """What `unpack` gives, or else the likeliest part."""
        if are_strings(output) and (name := self._transcript()) is not None:
            return name
        if self.options.unpack is not None:
            computed = self._said is not None and isinstance(self._said[1], Tensor)
            return self._usual_target or (TARGETS if computed else None)
        try:
            return self.likeliest_target(reaching, output, judged, met)
        except ValueError:
            if self.options.needs_targets:
                raise
            return None

    def _transcript(self) -> str | None:
        """The strings that outputs which are text are judged by."""
        strings = {name: x for name, x in self._strings.items() if name != self.text}
        if self._said is not None and are_strings(self._said[1]):
            return next((name for name, x in strings.items() if x is self._said[1]), TARGETS)
        if self.options.unpack is not None or not self.options.needs_targets:
            return None
        return transcript_part([name for name in strings if name != str(self.options.group_by)])

    def likeliest_target(
        self, reaching: Collection[str], output: Any, judged: Collection[str], met: Collection[str]
    ) -> str | None:
        score, usual = self.options.score or Misclassification(), self._usual_target
        # A tensor that names the groups is no candidate, unless it is the usual target.
        grouping = {str(self.options.group_by)} - {usual}
        outside = [name for name in self.parts if name not in {*reaching, *grouping}]
        met = [name for name in met if name not in reaching]
        return target_part(self.parts, outside, output, score, usual, judged, met)

    def kind(
        self, reaching: Collection[str], target: str | None, controls: Collection[str] = ()
    ) -> InputKind:
        """Of batches whose parts `reaching` go to the network. A step may branch on `controls`."""
        options, select, parts = self.options, self._select, self.parts
        reached = [name for name in parts if name in reaching]
        inputs = [name for name in reached if name != target] or reached
        is_text = target in self._strings or (target == TARGETS and self.has_transcripts)
        if (text := self.text) is not None:
            inputs = [text, *(name for name in reached if name != target)]
            check_text_is_read(inputs, reaching, options)
        lone = options.unpack is not None and len(self.usual_inputs) == 1
        told = next(iter(self.usual_inputs)) if lone else None

        def read(batch: Any) -> tuple[Any, Any] | None:
            own = select(batch)
            pair = read_batch(own, options.unpack) if options.unpack is not None else (own, None)
            if own is None or pair is None:
                return None
            found = strings_in(batch) if is_text else leaves(batch)
            return batch, pair[1] if target in (TARGETS, None) else found.get(target)

        if is_graph(self.batch):
            noisy = str(options.perturb or next((x for x in ("x", "pos") if x in parts), EDGES))
            if options.perturb_at is not None or noisy not in (*parts, EDGES):
                raise ValueError(
                    f"Noise on graphs goes on one of {list(parts)}. Name it with `perturb=`."
                )
            return Graphs.of(read, self.batch, noisy, inputs)
        return Tensors(
            read,
            emptied(self.batch, parts),
            list(parts),
            inputs,
            options.noisy_part({name: parts[name] for name in inputs}, told)
            if text is None
            else text,
            controls=frozenset(each for each in controls if each != target),
            on_host=frozenset(name for name, each in leaves(self.batch).items() if each.is_cpu),
            whole=len(leaves(select(self.batch))) == len(leaves(self.batch)),
            strings=TextParts(text, target if is_text else None),
        )

    def by_convention(self, module: Any) -> MeasuredCall:
        """The module or `forward`, on the inputs that `unpack` or convention gives."""
        options, select, parts = self.options, self._select, self.told_inputs()
        inputs, targets = self._told()
        text = noisy_text(inputs, inputs, parts, replace(options, unpack=None))
        if not parts and text is None:
            raise TypeError(ONLY_STRINGS)
        kind = Tensors(
            lambda batch: read_batch(select(batch), options.unpack),
            emptied(inputs, parts),
            list(parts),
            list(parts) if text is None else [text, *parts],
            options.noisy_part(parts) if text is None else text,
            on_host=frozenset(name for name, each in leaves(inputs).items() if each.is_cpu),
            strings=TextParts(text, TARGETS if are_strings(targets) else None),
        )
        network = options.network(module)
        target = self._usual_target or (None if targets is None else TARGETS)
        return MeasuredCall(
            kind,
            lambda inputs, rows: Arguments.of(inputs).apply(network),
            options.score
            or (WordErrors() if are_strings(targets) and options.needs_targets else None),
            (options.forward_text, options.targets_text(target)),
            on_inputs=True,
        )

    def told_inputs(self) -> dict[str, Tensor]:
        return {name: each for name, each in leaves(self._told()[0]).items() if has_rows(each)}

    def _told(self) -> tuple[Any, Any]:
        said = self._said or read_batch(self._select(self.batch), self.options.unpack)
        assert said is not None
        return said

    def picker(self, output: Any, met: Collection[str] = ()) -> Picker:
        """How to get what is scored from what the network returns. The user's score gets it all.

        A step was seen to judge the tensors `met` of that.
        """
        found, count = leaves(output), rows_of(self.batch, self.parts)
        rows = [name for name, each in found.items() if each.shape[:1] == (count,)]
        names = [name for name in rows if name in met]
        if self.options.own_score:
            return lambda output: output
        if {each.ndim for each in found.values()} == {0} and count > 1:
            raise ValueError(f"The network returns nothing with one row an input. {FORWARD}")
        if not found or (output_tensor(output) is not None and names in ([], [""], ["logits"])):
            return lambda output: output
        if len(names := names or rows) != 1:
            raise ValueError(
                f"The network returns the tensors {list(found)}, and nothing shows which "
                f"one to score. {FORWARD}"
            )
        return partial(leaf, names[0])


def row_strings(batch: Any, part: Any, parts: dict[str, Tensor]) -> dict[str, Any]:
    """The lists of strings of `part` that have one an input, by their names in `batch`."""
    own, rows = set(map(id, strings_in(part).values())), rows_of(batch, parts)
    return {name: x for name, x in strings_in(batch).items() if id(x) in own and len(x) == rows}


def noisy_text(batch: Any, part: Any, parts: dict[str, Tensor], options: CallOptions) -> str | None:
    """The name of the strings that get the typos, if strings do."""
    if not options.on_strings:
        return None
    strings, told = row_strings(batch, part, parts), set()
    if options.unpack is not None or isinstance(part, list | tuple):
        pair = read_batch(part, options.unpack)
        told = set(map(id, strings_in(pair and pair[0]).values()))
    if options.perturb is None and told:
        strings = {name: x for name, x in strings.items() if id(x) in told}
    if not strings and not told:
        raise ValueError(NO_STRINGS)
    return text_key(strings, options.perturb) if strings else None


def check_text_is_read(inputs: list[str], reaching: Collection[str], options: CallOptions) -> None:
    """Typos in strings that the network never reads would make it look safe."""
    text, *others = inputs
    if text not in reaching or (others and options.perturb is None and options.unpack is None):
        raise ValueError(
            f"The network gets the batch's {others}, which typos in {text!r} would not change. For "
            f"token ids, give `Typos` the loader's tokenizer. If the network does read {text!r}, "
            f"say so with `perturb={text!r}`."
        )


def leaf(name: str, output: Any) -> Tensor:
    return leaves(output)[name]


def check_labels(
    measured: MeasuredCall, batch: Any, parts: Collection[str], options: CallOptions
) -> None:
    first = measured.kind.split(batch)[:1]
    judges = options.with_metrics or not options.own_score
    needed = options.needs_targets and judges and not measured.kind.left_out_key
    if first and first[0].y is None and needed and measured.raw_targets:
        texts = (x[0] for name, x in strings_in(batch).items() if name != measured.kind.noisy)
        if (text := next(texts, None)) is not None:
            raise ValueError(
                f"The batch has no labels, or such as are no numbers, like {text!r}. Only outputs "
                "that are text are compared with strings. Encode the labels, for example with "
                "`pandas.factorize`, name them with `unpack=`, or pass reference='prediction'."
            )
        raise ValueError(
            f"There are no labels among the batch's tensors {list(parts)}. Name them, as in "
            "`unpack=('image', 'mask')`, or pass reference='prediction' to compare with the clean "
            "prediction."
        )
