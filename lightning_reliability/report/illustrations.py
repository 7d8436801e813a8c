"""How the report shows inputs: as pictures, values, text or sound, and what makes them fail."""

from __future__ import annotations

import base64
import difflib
import io
import math
import re
import wave
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.report import pictures
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record
from lightning_reliability.scores.boxes import CLASS
from lightning_reliability.tensors.gaps import differs
from lightning_reliability.tensors.strings import are_strings

# The page shows no more of one input's values or token ids than this.
_MOST_VALUES = 5
_MOST_TOKENS = 40
# Clips are large, so only this many inputs get theirs.
_MOST_INPUTS_WITH_CLIPS = 4
# Fewer values than this are features, and no sound.
_FEWEST_SAMPLES = 1000
# A longer clip would make the page too large.
_MOST_SAMPLES = 2**19
# The page has a bar for this many causes, unless even the largest has less than this share.
_MOST_BARS = 12
_LEAST_SHARE = 0.01


class Phrase(NamedTuple):
    """A stretch of a text, and whether it is marked, as a change or as a sought text."""

    words: str
    is_marked: bool


class ChangedValue(NamedTuple):
    """One value of an input, before and after the noise that made it fail.

    Attributes:
        place: Its index along each axis, as text, after its tensor's name if there are several.
        column: Its column, in a table or in a series with its features last.
    """

    place: str
    column: int | None
    before: float
    after: float


@dataclass(frozen=True)
class WeakInput:
    """One weak input, with whatever can be shown of it and of its counterexample.

    Attributes:
        images: Data URLs of the input, its counterexample and, without boxes, their difference.
        culprit: The class of a detector's box that was lost, or that appeared.
        tokens: Its token ids, where the noise is inside the network.
        text: The input, if it is text. `failing_text` is then its counterexample.
        transcripts: The target and the outputs that are text, each under its heading.
        clips: The input and its counterexample as sound.
    """

    record: Record
    images: list[str] = field(default_factory=list)
    culprit: int | None = None
    changed_values: list[ChangedValue] = field(default_factory=list)
    tokens: str = ""
    text: str = ""
    failing_text: list[Phrase] = field(default_factory=list)
    transcripts: list[tuple[str, list[Phrase]]] = field(default_factory=list)
    clips: list[Tensor] = field(default_factory=list)


def weak_inputs(records: Sequence[Record], latest: Latest | None) -> list[WeakInput]:
    """Illustrate each of these records whose input `latest` holds."""
    shown = []
    for number, record in enumerate(records):
        location = None if latest is None else latest.find(record.input_id)
        weak_input = WeakInput(record) if location is None else _illustrated(record, *location)
        if number >= _MOST_INPUTS_WITH_CLIPS:
            weak_input = replace(weak_input, clips=[])
        shown.append(weak_input)
    return shown


def _illustrated(record: Record, latest: Latest, row: int) -> WeakInput:
    """Show one input in the first form that suits it."""
    transcripts = _transcripts(latest, row)
    shown = WeakInput(record, transcripts=transcripts)
    if latest.texts is not None and latest.sought is not None:
        completion = failing_completion(record.input_id, latest)
        if completion and not transcripts:
            transcripts = [("Completion", completion)]
        return replace(shown, text=latest.texts[row], transcripts=transcripts)
    if latest.texts is not None:
        text = latest.texts[row]
        mistyped = latest.estimate.counterexamples[row]
        failing_text = _phrases(mistyped, text) if isinstance(mistyped, str) else []
        return replace(shown, text=text, failing_text=failing_text)

    clean, failing = latest.pair(row)
    if transcripts and failing is not None and _is_sound(clean):
        return replace(shown, clips=_clips(clean, failing))
    if latest.boxes and latest.boxes[row]:
        boxes = latest.boxes[row]
        images = [pictures.data_url(image) for image in pictures.with_boxes(clean, failing, boxes)]
        return replace(shown, images=images, culprit=culprit_class(boxes))

    images = [pictures.data_url(tile) for tile in pictures.tiles(clean, failing)]
    if not clean.is_floating_point() and (images or failing is None):
        return replace(shown, images=images, tokens=_token_text(clean))
    if images or failing is None:
        return replace(shown, images=images)
    noise_sizes = None if latest.noise_sizes is None else latest.noise_sizes[row]
    changed_values = _most_changed(clean, failing, noise_sizes, latest.value_names(row))
    return replace(shown, changed_values=changed_values)


class Glimpse(NamedTuple):
    """One input by itself, small enough for a line of a table.

    Attributes:
        image: The data URL of its picture.
        values: Its first few values, if it is a row of a table that `has_more` or not.
    """

    image: str = ""
    text: str = ""
    values: Sequence[float] = ()
    has_more: bool = False


def glimpse(input_id: str, latest: Latest | None) -> Glimpse:
    """Show an input in the first form that suits it, if `latest` holds it."""
    location = None if latest is None else latest.find(input_id)
    if location is None:
        return Glimpse()
    latest, row = location
    if latest.texts is not None:
        return Glimpse(text=latest.texts[row])
    clean, _ = latest.pair(row)
    picture = pictures.thumbnail(clean)
    if picture is not None:
        return Glimpse(image=pictures.data_url(picture))
    if clean.ndim != 1:
        return Glimpse()
    return Glimpse(values=clean[:_MOST_VALUES].tolist(), has_more=len(clean) > _MOST_VALUES)


def failing_completion(input_id: str, latest: Latest | None) -> list[Phrase]:
    """Return a prompt's counterexample with its matches marked, if `latest` holds one."""
    location = None if latest is None else latest.find(input_id)
    if location is None:
        return []
    latest, row = location
    if latest.sought is None:
        return []
    completion = latest.estimate.counterexamples[row]
    return _with_matches(completion, latest.sought[row]) if isinstance(completion, str) else []


def culprit_class(boxes: dict[str, Tensor]) -> int:
    """Return the class of the box that a detector lost or made up on a counterexample."""
    return int(boxes["culprit"][0, CLASS])


def _transcripts(latest: Latest, row: int) -> list[tuple[str, list[Phrase]]]:
    """Return the outputs that are text, marked against the target or else the clean output."""
    outputs = latest.transcripts[row] if latest.transcripts else None
    if not outputs:
        return []
    texts = {"Without noise": outputs[0], "Under noise": outputs[1]}
    if are_strings(latest.targets):
        texts = {"Target": latest.targets[row], **texts}
    reference = next(iter(texts.values()))
    return [(heading, _phrases(text, reference)) for heading, text in texts.items()]


def _phrases(text: str, reference: str) -> list[Phrase]:
    """Cut a text into the stretches that do and do not differ from the reference."""
    words = re.split(r"(\W)", text)
    matcher = difflib.SequenceMatcher(None, re.split(r"(\W)", reference), words, autojunk=False)
    return [
        Phrase("".join(words[start:end]), is_marked=operation != "equal")
        for operation, _, _, start, end in matcher.get_opcodes()
    ]


def _with_matches(text: str, sought: Sequence[str]) -> list[Phrase]:
    """Cut a text into the stretches that are one of the `sought` texts, and those between."""
    if not sought:
        return [Phrase(text, is_marked=False)]
    any_of_them = "|".join(map(re.escape, sorted(sought, key=len, reverse=True)))
    # The matches come at the odd places.
    stretches = re.split(f"({any_of_them})", text)
    phrases = [Phrase(words, is_marked=bool(place % 2)) for place, words in enumerate(stretches)]
    return [phrase for phrase in phrases if phrase.words]


def _token_text(tokens: Tensor) -> str:
    ids = tokens.flatten().tolist()
    text = " ".join(map(str, ids[:_MOST_TOKENS]))
    return f"{text} …" if len(ids) > _MOST_TOKENS else text


def _most_changed(
    clean: Tensor, failing: Tensor, noise_sizes: Tensor | None, names: list[str] | None
) -> list[ChangedValue]:
    """Return the values that moved most, in units of their noise where its size is known."""
    before = clean.flatten().double()
    after = failing.flatten().double()
    # A new gap counts as the largest change.
    moves = (after - before).abs().nan_to_num(math.inf).where(differs(after, before), 0)
    if noise_sizes is not None:
        # A rare change has no usual size, and then counts as the largest.
        moves = (moves / noise_sizes.flatten()).nan_to_num(0.0)
    count = min(_MOST_VALUES, int(moves.count_nonzero()))
    changed = []
    for index in moves.topk(count).indices.tolist():
        place = ", ".join(map(str, np.unravel_index(index, clean.shape)))
        column = index % clean.shape[-1] if clean.ndim in (1, 2) else None
        if names is not None:
            place = names[index]
        changed.append(ChangedValue(place, column, float(before[index]), float(after[index])))
    return changed


def _is_sound(clean: Tensor) -> bool:
    """Return whether a speech model's input is one channel of samples."""
    is_mono = clean.numel() == max(clean.shape, default=0)
    return clean.is_floating_point() and is_mono and clean.numel() >= _FEWEST_SAMPLES


def _clips(clean: Tensor, failing: Tensor) -> list[Tensor]:
    """Return both clips at one volume, with samples between -1 and 1."""
    both = torch.stack([clean.flatten(), failing.flatten()]).float().nan_to_num()[:, :_MOST_SAMPLES]
    return list(both / both.abs().max().clamp(min=1e-12))


def wav_url(clip: Tensor, sample_rate: int) -> str:
    """Return a clip as the data URL of a 16-bit WAV file."""
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setnchannels(1)
        file.setsampwidth(2)
        file.setframerate(sample_rate)
        file.writeframes((32_767 * clip).round().short().numpy().tobytes())
    return "data:audio/wav;base64," + base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class CausesView:
    """The picture of which values cause the failures: a heat map, bars, or only a note.

    Attributes:
        image: The data URL of the heat map.
        bars: Columns, by number and by place, and their shares. The largest is first.
    """

    note: str
    image: str = ""
    bars: list[tuple[int, str, float]] = field(default_factory=list)

    @classmethod
    def of(
        cls, shares: Tensor | None, note: str, latest: Latest | None, *, has_column_names: bool
    ) -> CausesView:
        """Choose the picture. Columns with names are no pixels; a series has its features last."""
        if shares is None:
            return cls(note)
        heat_map = None if has_column_names else pictures.heat_map(shares)
        if heat_map is not None:
            return cls(note, image=pictures.data_url(heat_map))
        columns = shares.reshape(-1, shares.shape[-1]).sum(0)
        largest = columns.topk(min(_MOST_BARS, len(columns)))
        if largest.values[0] >= _LEAST_SHARE:
            names = None if latest is None else latest.value_names()
            bars = [
                (column, str(column) if names is None else names[column], float(columns[column]))
                for column in largest.indices.tolist()
            ]
            return cls(note, bars=bars)
        if note:
            return cls(note)
        return cls("No single value has even a hundredth of the share.")
