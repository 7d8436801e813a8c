"""Frames and arrays become tensors, and frames come back as they were."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_reliability.tensors.arrays import tensor_or_texts
from lightning_reliability.tensors.frames import FrameLayout
from tables import people


def test_a_frame_comes_back_with_its_values_and_dtypes():
    frame = people().assign(
        waited=pd.to_timedelta(np.arange(300), "h"),
        asked=pd.array([True, None, False] * 100, dtype="boolean"),
        share=pd.array([0.5, None, 2.0] * 100, dtype="Float32"),
        boxed=pd.Series([1, 2, 3] * 100, dtype=object).to_numpy(),
        mixed=[1, "a", 2.5] * 100,
        empty=None,
    )
    layout, (rows,) = FrameLayout.encode([frame])
    pd.testing.assert_frame_equal(
        layout.decode(rows), frame.reset_index(drop=True), check_exact=True
    )
    assert layout.decode(rows)["note"][0] is None


def test_every_kind_of_column_can_hold_a_gap():
    layout, (rows,) = FrameLayout.encode([people()])
    rows[0] = math.nan
    decoded = layout.decode(rows)
    assert decoded.iloc[0].isna().all()
    assert decoded["passport"][1] == 2**60 + 1
    assert decoded["age"][1] == 21


def test_the_numbers_of_a_row_do_not_depend_on_the_order_of_the_rows():
    frame = people().drop(columns="tags")
    _, (rows,) = FrameLayout.encode([frame])
    _, (reversed_rows,) = FrameLayout.encode([frame[::-1]])
    torch.testing.assert_close(rows, reversed_rows.flip(0), equal_nan=True)


def test_frames_that_do_not_line_up_are_refused():
    frame = people()
    with pytest.raises(ValueError, match="same columns in the same order"):
        FrameLayout.encode([frame, frame.iloc[:, ::-1]])
    with pytest.raises(ValueError, match="several columns named 'age'"):
        FrameLayout.encode([frame[["age", "age"]]])


def test_one_column_of_whole_numbers_has_plain_strides():
    column = pd.DataFrame({"kind": [1, 2, 3]})
    assert tensor_or_texts(column, torch.float32).stride() == (1, 1)


def test_a_missing_text_is_named():
    texts = pd.Series(["good", None, "bad"], name="review")
    with pytest.raises(TypeError, match="'review' has no text in 1 row.*first is row 1"):
        tensor_or_texts(texts, torch.float32)


def test_a_column_of_words_is_named_and_gaps_of_any_dtype_become_nan():
    with pytest.raises(TypeError, match="'town' holds values that are no numbers, such as 'east'"):
        tensor_or_texts(people()[["fever", "town"]], torch.float32)
    tensor = tensor_or_texts(people()[["children", "smokes"]], torch.float32)
    assert tensor[:2].nan_to_num(-1).tolist() == [[-1, 1], [1, 0]]
