"""A noise on the rows of a data frame, as `tensors/frames.py` has turned them into numbers.

Each single noise is given its columns, and its arguments are put in their order. A frame knows what
a tensor does not: which columns are words, which categories they have, and how a gap is written.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import SetupError, nearest_name_text
from lightning_reliability.noise.base import (
    Multiple,
    Noise,
    NoiseMap,
    NoiseTraits,
    is_zero,
    noise_text,
    noisy_copy,
    size_argument,
    traits_of,
)
from lightning_reliability.noise.columns import Step, steps_of
from lightning_reliability.noise.side_by_side import Field, side_by_side
from lightning_reliability.noise.sparse import CategorySwap, Missing, SwapAmong
from lightning_reliability.noise.text import Typos
from lightning_reliability.tensors.frames import Column, FrameLayout, is_series
from lightning_reliability.tensors.gaps import differs

# These arguments are pairs, of which each half may have a value for each column.
_PAIRS = ("bounds", "normalization")
# So many draws show within about a percent how often a noise changes whole numbers.
_TRIED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class OnFrame(Noise):
    """The noise that the user has `given`, as it acts on the encoded rows of one frame.

    Attributes:
        fields: Its single noises, each with its columns.
        description: What each column gets, in words.
    """

    given: Noise
    fields: tuple[Field, ...]
    description: str

    @property
    def _traits(self) -> NoiseTraits:
        return traits_of(side_by_side(self.fields))

    @property
    def _is_zero(self) -> bool:
        return is_zero(self.given)

    @property
    def _text(self) -> str:
        return noise_text(self.given)

    def _parts(self, inputs: Tensor) -> Iterator[tuple[Noise, Tensor]]:
        yield side_by_side(self.fields), inputs

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return side_by_side(self.fields)._bind(inputs, factor)


def needs_a_frame(noise: Noise) -> bool:
    """Tell whether the noise needs a frame's names, or its columns' categories."""
    for step in steps_of(noise):
        lacks_categories = isinstance(step.noise, CategorySwap) and step.noise.categories is None
        by_name = any(map(_is_by_name, _halves(_arguments(step.noise))))
        if step.key is not None or lacks_categories or by_name:
            return True
    return False


def with_fills(layout: FrameLayout, noise: Noise) -> FrameLayout:
    """Return the layout with a category for each `fill` of the noise that its column lacks."""
    for step in _placed_steps(noise, layout):
        if isinstance(step.noise, Missing):
            for place, fill in zip(step.places, _fills(step), strict=True):
                column = layout.columns[place]
                if column.categories is not None and not _is_a_gap(fill):
                    layout = layout.with_column(place, _with_fill(column, fill))
    return layout


def on_frame(noise: Noise, layout: FrameLayout, rows: Tensor, own_layout: FrameLayout) -> Noise:
    """Return the noise for a frame's encoded `rows`.

    Args:
        layout: The frame's, with the fills of all noises.
        own_layout: The same without those, since no swap leads to a fill.
    """
    if isinstance(noise, Multiple):
        return Multiple(on_frame(noise.noise, layout, rows, own_layout), noise.factor)
    placed = _placed_steps(noise, layout)
    suited = [_field_of(step, layout, rows, own_layout) for step in placed]
    return OnFrame(noise, tuple(suited), _description(placed, suited, layout, rows))


def noisy_frame(noise: Noise, frame: Any, generator: torch.Generator | None) -> Any:
    """Return one noisy copy of a data frame, with its index."""
    if not len(frame):
        return frame.copy()
    own_layout, (rows,) = FrameLayout.encode([frame])
    layout = with_fills(own_layout, noise)
    noisy_rows = noisy_copy(on_frame(noise, layout, rows, own_layout), rows, generator)
    return layout.decode(noisy_rows).set_axis(frame.index).set_axis(frame.columns, axis=1)


# Which columns a noise goes on


class _PlacedStep(NamedTuple):
    """A single noise on the columns at these `places`. Its lists have a value for each of them."""

    places: list[int]
    noise: Noise
    factor: float


def _placed_steps(noise: Noise, layout: FrameLayout) -> list[_PlacedStep]:
    placed = []
    for step in steps_of(noise):
        if isinstance(step.noise, Typos):
            raise SetupError(
                "Typos take one column of texts, and not a whole data frame. Give that column as "
                "the inputs, as in `(frame['text'], labels)`."
            )
        places = _suitable_places(step, layout) if step.key is None else _named(step.key, layout)
        placed.append(_PlacedStep(places, _for_these_columns(step, places, layout), step.factor))
    return placed


def _named(key: Any, layout: FrameLayout) -> list[int]:
    """Return the place of the column that a key names, or those of a tuple of names."""
    names = layout.names
    if key in names:
        return [names.index(key)]
    if isinstance(key, tuple):
        return [place for name in key for place in _named(name, layout)]
    raise SetupError(f"The data frame has no column {key!r}. {nearest_name_text(key, names)}")


def _suitable_places(step: Step, layout: FrameLayout) -> list[int]:
    """Return the columns for a noise that names none: those with a size, or all of its kind."""
    noise = step.noise
    every_place = range(len(layout.columns))
    size: Any = _arguments(noise).get(size_argument(noise) or "")
    if _is_by_name(size):
        named = [place for name in size.index for place in _named(name, layout)]
        places = [place for place, of_one in zip(named, size, strict=True) if of_one]
    elif _has_one_a_column(size, layout):
        places = [place for place, of_one in zip(every_place, size, strict=True) if of_one]
    elif isinstance(noise, Missing):
        places = list(every_place)
    else:
        wants_categories = isinstance(noise, CategorySwap) and noise.categories is None
        are_categories = [column.categories is not None for column in layout.columns]
        places = [place for place in every_place if are_categories[place] == wants_categories]
    if not places:
        raise SetupError(
            f"No column of the data frame suits {noise_text(noise)}. Name its columns with "
            "`Columns({name: noise})`."
        )
    return sorted(places)


def _for_these_columns(step: Step, places: list[int], layout: FrameLayout) -> Noise:
    """Return the step's noise with only these columns' values in its lists, in their order."""

    def chosen(name: str, value: Any) -> Any:
        if name in _PAIRS and isinstance(value, Sequence):
            return tuple(chosen(f"{name}[{half}]", one) for half, one in enumerate(value))
        if _is_by_name(value):
            return [_value_for(layout.names[place], name, value) for place in places]
        if step.key is None and _has_one_a_column(value, layout):
            values = value.tolist() if hasattr(value, "tolist") else value
            return [values[place] for place in places]
        return value

    arguments = _arguments(step.noise)
    if not arguments:
        return step.noise
    changes = {name: chosen(name, value) for name, value in arguments.items()}
    return replace(step.noise, **changes)  # type: ignore[type-var]


def _value_for(column: Hashable, argument: str, by_name: Any) -> Any:
    if column not in by_name.index:
        raise SetupError(f"`{argument}` has no value for the column {column!r}. Give it one.")
    return by_name[column]


def _arguments(noise: Noise) -> dict[str, Any]:
    """Return the arguments of a noise that may have a value for each column."""
    if not is_dataclass(noise):
        return {}
    names = (size_argument(noise), "fill", "categories", *_PAIRS)
    return {
        field.name: getattr(noise, field.name) for field in fields(noise) if field.name in names
    }


def _halves(arguments: dict[str, Any]) -> Iterator[Any]:
    """Yield the arguments' values, with both halves of each pair."""
    for name, value in arguments.items():
        if name in _PAIRS and value is not None:
            yield from value
        else:
            yield value


def _is_by_name(value: Any) -> bool:
    """Tell whether the value is a `Series` with names. One that was made from a list has none."""
    return is_series(value) and type(value.index).__name__ != "RangeIndex"


def _has_one_a_column(value: Any, layout: FrameLayout) -> bool:
    is_a_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return is_a_list and len(value) == len(layout.columns)


# What a noise does to its columns


def _field_of(
    step: _PlacedStep, layout: FrameLayout, rows: Tensor, own_layout: FrameLayout
) -> Field:
    columns = [layout.columns[place] for place in step.places]
    noise = step.noise
    if isinstance(noise, Missing):
        noise = replace(noise, fill=list(map(_encoded_fill, columns, _fills(step))))
    elif isinstance(noise, CategorySwap) and noise.categories is None:
        categories = [
            _categories(own_layout.columns[place], rows[:, place]) for place in step.places
        ]
        noise = SwapAmong(noise.rate, categories)
    else:
        _check_are_numbers(columns, noise)
    return Field(
        names=tuple(column.name for column in columns),
        places=step.places,
        shape=(len(columns),),
        limits=[column.limits for column in columns],
        noise=noise,
        factor=step.factor,
    )


def _check_are_numbers(columns: list[Column], noise: Noise) -> None:
    for column in columns:
        if column.categories is None:
            continue
        example = f", such as {column.text(0)!r}" if len(column.categories) else ""
        raise SetupError(
            f"{noise_text(noise)} needs numbers, but the column {column.name!r} holds "
            f"{column.dtype} values{example}. Give it `CategorySwap(rate)`, without `categories`, "
            "or `Missing(rate)`."
        )


def _categories(column: Column, values: Tensor) -> Tensor:
    """Return the numbers that stand for a column's categories. A number stands for itself."""
    if column.categories is None:
        categories = values[~values.isnan()].unique()
    else:
        categories = torch.arange(len(column.categories), dtype=values.dtype)
    if len(categories) < 2:
        raise SetupError(
            f"The column {column.name!r} has no second category to swap to. List them all in its "
            "dtype, as in `.astype(pandas.CategoricalDtype([...]))`."
        )
    return categories


def _fills(step: _PlacedStep) -> list[Any]:
    """Return what stands for a missing value in each column of a step of `Missing`."""
    assert isinstance(step.noise, Missing)
    fill: Any = step.noise.fill
    if hasattr(fill, "tolist"):
        fill = fill.tolist()
    if not isinstance(fill, list | tuple):
        return [fill] * len(step.places)
    if len(fill) != len(step.places):
        raise SetupError(f"`fill` has {len(fill)} values, for {len(step.places)} column(s).")
    return list(fill)


def _is_a_gap(fill: Any) -> bool:
    import pandas as pd

    return bool(pd.isna(fill))


def _with_fill(column: Column, fill: Any) -> Column:
    """Add a fill to a column's categories. Words need a word, and other columns no word."""
    has_words = any(isinstance(category, str) for category in column.categories[:1])
    if column.code_of(fill) is None and isinstance(fill, str) != has_words:
        raise _unsuitable_fill(column, fill)
    try:
        return column.with_category(fill)
    except (TypeError, ValueError):
        raise _unsuitable_fill(column, fill) from None


def _encoded_fill(column: Column, fill: Any) -> float:
    if _is_a_gap(fill):
        return math.nan
    if column.categories is not None:
        code = column.code_of(fill)
    elif isinstance(fill, numbers.Real):
        return float(fill) if column.limits is None else round(float(fill))
    else:
        code = None
    if code is None:
        raise _unsuitable_fill(column, fill)
    return code


def _unsuitable_fill(column: Column, fill: Any) -> SetupError:
    return SetupError(
        f"`fill={fill!r}` does not suit the column {column.name!r}, which holds {column.dtype} "
        "values. Give that column a `Missing` of its own in `Columns`, or leave `fill` out."
    )


# The description


def _description(
    steps: list[_PlacedStep], suited: list[Field], layout: FrameLayout, rows: Tensor
) -> str:
    """Say what each column gets, on a line of its own."""
    lines = []
    for step, field in zip(steps, suited, strict=True):
        names = ", ".join(map(str, field.names))
        noise = step.noise if step.factor == 1 else Multiple(step.noise, step.factor)
        lines.append(f"{names}: {noise_text(noise)}{_effect_text(field, rows)}.")
    untouched = len(layout.columns) - len({place for step in steps for place in step.places})
    if untouched == 1:
        lines.append("The other column stays as it is.")
    elif untouched:
        lines.append(f"The other {untouched} columns stay as they are.")
    return "\n".join(lines)


def _effect_text(field: Field, rows: Tensor) -> str:
    """Say what the frame adds to a noise's own arguments."""
    noise = field.noise
    if isinstance(noise, Missing):
        return ", which leaves a gap" if traits_of(noise).makes_gaps else ""
    if len(field.names) > 1:
        return ""
    if isinstance(noise, SwapAmong):
        return f", among its {len(noise.categories[0])} categories"
    if traits_of(noise).integers:
        return ""
    values = field.values_in(rows)
    spread = float(values[~values.isnan()].std(correction=0))
    text = f", where the column's standard deviation is {spread:.3g}" if spread > 0 else ""
    if any(field.limits):
        text += f". Rounded to whole numbers, it changes {_share_changed(field, rows):.0%} of them"
    return text


def _share_changed(field: Field, rows: Tensor) -> float:
    """Try the field's noise on some rows. Rounding can erase all of a small one."""
    tried = rows[torch.arange(_TRIED_ROWS) % len(rows)]
    noisy = noisy_copy(side_by_side([field]), tried, torch.Generator().manual_seed(0))
    return float(differs(noisy, tried).any(1).double().mean())
