"""TensorBoard, the progress line, the history file and the plots."""

import csv
import io
import math
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from matplotlib import pyplot
from PIL import Image
from tensorboard.plugins.custom_scalar import layout_pb2

import lightning_reliability as lr
from lightning_reliability.monitor import progress
from lightning_reliability.report.page import PageNames, StoredRun, write_report
from training import FIGURES, KEY, board, events, fit, monitor

STORED = Path(__file__).parents[1] / "stored" / "history_v1.csv"


def test_tensorboard_with_two_monitors_beside_another_logger():
    table = CSVLogger(".", "table", version=0)
    logger = board()
    watcher = monitor()
    second = monitor({"loud": lr.Gaussian(0.5)}, prefix="second")
    fit(watcher, second, logger=[table, logger], accumulate_grad_batches=2)
    written = events(logger)
    assert {f"reliability/{name}" for name in FIGURES} <= set(written.Tags()["scalars"])
    assert KEY in Path(table.log_dir, "metrics.csv").read_text()
    assert lr.History.load(f"{table.log_dir}/reliability.csv") == watcher.history

    (layout,) = written.Tensors("custom_scalars__config__")
    category, quartiles = layout_pb2.Layout.FromString(layout.tensor_proto.string_val[0]).category
    assert len(category.chart) == len(quartiles.chart) == 2
    assert "mean log10 p" in category.chart[0].title
    assert min(written.Tags()["scalars"]) == category.chart[0].margin.series[0].value
    for chart in (*category.chart, *quartiles.chart):
        (band,) = chart.margin.series
        low, middle, high = (written.Scalars(tag) for tag in (band.lower, band.value, band.upper))
        assert [e.step for e in low] == [e.step for e in middle] == [e.step for e in high]
        assert low[-1].value <= middle[-1].value <= high[-1].value

    assert [e.histogram_value.num for e in written.Histograms("reliability/log10_p")] == [6, 6]
    sheet = Image.open(io.BytesIO(written.Images("second/loud/weakest")[-1].encoded_image_string))
    shown = [r for r in second.history.select(epoch=1) if r.clean_class == int(r.label)]
    assert sheet.size == (74 + 116 * len(shown), 34 + 3 * 116)
    kinds = (
        written.Scalars(KEY),
        written.Histograms("reliability/log10_p"),
        written.Images("second/loud/weakest"),
    )
    assert len({tuple(event.step for event in kind) for kind in kinds}) == 1


@pytest.mark.parametrize("bar", [TQDMProgressBar, RichProgressBar, None])
def test_progress_follows_the_trainers_bar(bar, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    callbacks = [bar()] if bar else []
    lines = set()

    def forward(module, x):
        if bar is RichProgressBar:
            lines.update(task.description for task in callbacks[0].progress.tasks)
        return module(x)

    fit(monitor(forward=forward), *callbacks, enable_progress_bar=bar is not None, max_epochs=1)
    assert (" calls/s" in capsys.readouterr().out) == (bar is TQDMProgressBar)
    assert ("reliability" in lines) == (bar is RichProgressBar)


def test_plots():
    history = lr.History.load(STORED)
    noises = {record.noise for record in history}
    bands, floor, inputs = (
        p()[1] for p in (history.plot_bands, history.plot_floor_fraction, history.plot_inputs)
    )
    assert {line.get_label() for line in bands.lines} == noises
    first = history.select(noise=bands.lines[0].get_label(), epoch=0)
    assert bands.lines[0].get_ydata()[0] == sorted(record.log10_p for record in first)[1]
    assert floor.lines[0].get_ydata()[0] == pytest.approx(
        sum(r.status == "below_floor" for r in first) / 3
    )
    assert len(inputs.lines) == 6
    assert len({line.get_color() for line in inputs.lines}) > 1
    inputs.figure.canvas.draw()
    assert not inputs.get_legend().get_window_extent().overlaps(inputs.get_window_extent())
    mean = history.plot_mean()[1].lines[0].get_ydata()[0]
    assert mean == pytest.approx(sum(record.log10_p for record in first) / 3)
    with pytest.raises(ValueError, match="no 'test' records"):
        history.plot_bands(stage="test")
    pyplot.close("all")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    name=st.sampled_from(
        ["=1+1", "+a", "-x", "@b", "'q", "0.1", "1e-3", "TRUE", "mar-1", 'a,"b";c', "σ é"]
    )
)
def test_user_text_stays_text(name):
    record = lr.History.load(STORED)[0]._replace(noise=name, label="-1 2", log10_lower=-math.inf)
    lr.History([record]).save("one.csv")
    with open("one.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["noise"].startswith(("'", "a,"))
    assert (row["label"], row["log10_lower"]) == ("'-1 2", "")
    assert list(lr.History.load("one.csv")) == [record]


def resaved(source, delimiter=",", decimal=".", encoding="utf-8", above="", below=""):
    rows = list(csv.reader(io.StringIO(source.read_text(encoding="utf-8-sig"))))
    rows = [
        [c.replace(".", decimal) if c.startswith("-") else c for c in row[::-1]] for row in rows
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    Path("resaved.csv").write_bytes((above + text.getvalue() + below).encode(encoding))
    return "resaved.csv"


@pytest.mark.parametrize(
    "form",
    [
        {"delimiter": ";", "decimal": ",", "encoding": "utf-8-sig"},
        {"delimiter": "\t", "encoding": "utf-16"},
        {"decimal": ",", "above": "My run\r\n\r\n", "below": ",,,,\r\n\r\n"},
        {"delimiter": ";", "above": "sep=;\r\n"},
    ],
)
@pytest.mark.parametrize("source", [STORED, STORED.with_name("history_v2.csv")])
def test_a_file_that_a_spreadsheet_saved_loads(source, form):
    loaded = lr.History.load(resaved(source, **form))
    original = lr.History.load(source)
    assert (loaded, loaded.summaries) == (original, original.summaries)


def test_an_oversized_file_is_refused_unread_with_the_limit():
    with open("huge.csv", "wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="limit is 256 MB.*max_megabytes"):
        lr.History.load("huge.csv")


@pytest.mark.parametrize(
    "damage", [("figures", "figs"), ('p_min"":1e-30', 'p_min"":null'), ("[[", "[" * 5000)]
)
def test_a_damaged_summary_is_refused_with_the_place(damage):
    Path("bad.csv").write_text(STORED.with_name("history_v2.csv").read_text().replace(*damage))
    with pytest.raises(ValueError, match="line 2.*not a valid summary"):
        lr.History.load("bad.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "not a reliability history"),
        (lambda text: text.replace("calls", "cost"), r"columns \['calls'\]"),
        (lambda text: text.replace(",ok,", ",fine,"), r"line \d+: 'fine' is not a valid status"),
        (lambda text: text.replace(",1\n", ",9\n"), "format version 9.*Upgrade"),
        (lambda text: text + '"' + "x" * 200_000, "line 14 is damaged"),
        (lambda text: text[:-20], "line 13"),
        (lambda text: text.replace("faint", "\udce9"), "CSV UTF-8"),
    ],
)
def test_a_damaged_file_is_refused_with_the_place(change, message):
    Path("bad.csv").write_text(change(STORED.read_text()), errors="surrogateescape")
    with pytest.raises(ValueError, match=message):
        lr.History.load("bad.csv")


@pytest.mark.parametrize(
    ("rate", "inputs", "rows", "shown"),
    [(2e-22, 11, 1000, "under 28.5%"), (2e-22, 11, 500, "2e-22"), (0.25, 200, 1000, "25.0%")],
)
def test_a_class_with_few_sampled_inputs_gets_a_bound_and_no_tiny_rate(rate, inputs, rows, shown):
    stored = lr.History.load(STORED.with_name("history_v4.csv")).select(epoch=0, noise="loud")
    ((moment, summary),) = stored.summaries.items()
    row = summary.classes[0]._replace(error_rate=rate, inputs=inputs)
    summary = replace(summary, classes=[row], surveyed=500, rows=rows)
    run = StoredRun("run", lr.History(stored, {moment: summary}), {})
    page = write_report(
        [run], "classes.html", PageNames.of(["first", "second", "third"], None)
    ).read_text("utf-8")
    assert f"<b>{shown}</b>" in page.partition('<table class="classes">')[2]
