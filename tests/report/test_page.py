"""The HTML report, from the monitor and from the command line, and in a real browser."""

import re
import shutil
import zipfile
from pathlib import Path

import pytest
import torch
from playwright.sync_api import sync_playwright
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from lightning_reliability.__main__ import main
from lightning_reliability.report.text import decimal_range
from processes import run_module
from training import Module, dataset, fit, monitor, trainer

STORED = Path(__file__).parents[1] / "stored"
HOSTILE = ["<script>document.title='taken'</script>", "R&D <b>bold</b>", '"><img src=x>']
CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


def text_of(path):
    page = re.sub(
        r"<style>.*?</style>|<[^>]*>", " ", Path(path).read_text(encoding="utf-8"), flags=re.S
    )
    return re.sub(r"\s+", " ", page)


@pytest.fixture(scope="module")
def page_with_hostile_names(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    watcher = monitor({"<i>loud</i>": lr.Uniform(0.4, (0, 1))}, num_inputs=20)
    logged = fit(watcher, max_epochs=4, default_root_dir=folder).callback_metrics
    return watcher.report(folder / "report.html", HOSTILE).resolve().as_uri(), logged


@pytest.mark.skipif(CHROMIUM is None, reason="no Chromium on the PATH")
@pytest.mark.parametrize("width", [1100, 380])
def test_in_a_browser(width, page_with_hostile_names):
    url, logged = page_with_hostile_names
    requests = []
    errors = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(url)
        text = page.inner_text("body")
        questions = page.locator("h2").all_inner_texts()
        drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.title() == "Reliability report"
        assert page.locator("svg circle").count() >= 8
        browser.close()
    assert [question.split()[1] for question in questions] == [
        "reliable",
        "was",
        "it",
        "classes",
        "inputs",
        "should",
    ]
    assert all(name in text for name in (*HOSTILE, "<i>loud</i>"))
    assert f"{logged['reliability/<i>loud</i>/population_mean_log10_p']:.1f} (" in text
    assert len(drawn) >= 9
    assert all(drawn)
    assert (errors, [request for request in requests if not request.startswith("data:")]) == (
        [],
        [url],
    )


def test_the_command_line_compares_stored_runs():
    for name, epochs in (("short", 1), ("long", 6)):
        watcher = monitor(num_inputs=30, save_counterexamples=name == "long")
        fit(watcher, default_root_dir=f"runs/{name}", max_epochs=epochs)
    command = ["lightning_reliability", "report", "runs/short", "runs/long"]
    printed = run_module(*command, "--class-names", "cat", "dog", "eel")
    text = text_of(printed.strip())
    paired = watcher.history.compare(lr.History.load("runs/short/reliability.csv"), watcher.history)
    ends = decimal_range(paired.lower, paired.upper, decimals=1, sign="+")
    assert f"30 {paired.difference:+.1f} {ends} more reliable" in text
    assert "Better than at the start" in text
    assert text.count("save_counterexamples=True") == 1
    assert "eel" in text
    main(["report", "runs"])
    assert "less reliable" in text_of("runs/report.html")


def test_a_version_1_history():
    main(["report", str(STORED / "history_v1.csv"), "-o", "old.html"])
    assert text_of("old.html").count("How reliable is the model") == 2


def test_an_old_history_advises_the_option_that_a_monitor_has():
    old = {"status": lr.Status.UNRELIABLE, "reason": "ran out of calls; raise max_calls"}
    history = lr.History.load(STORED / "history_v1.csv")
    lr.History(record._replace(**old) for record in history).save("reliability.csv")
    main(["report", "."])
    assert "ran out of calls; raise budget" in text_of("report.html")


def test_a_table_shows_the_values_that_changed_most():
    watcher = monitor(lr.Gaussian(0.5), num_inputs=20)
    x, y = dataset().tensors
    fit(watcher, validation=DataLoader(TensorDataset(x.flatten(1), y), 16))
    assert re.search(
        r"Most changed Input Failure value \d+ [\d.]+ -?[\d.]+",
        text_of(watcher.report("table.html")),
    )


def test_text_shows_its_tokens():
    module = Module()
    watcher = monitor(lr.Gaussian(2.0), perturb_at="network.0", reference="prediction")
    module.network.insert(0, torch.nn.Embedding(100, 4))
    module.validation_step = lambda batch: module(batch)[:0].sum()
    trainer(watcher).validate(module, DataLoader(torch.arange(10, 42).view(8, 4), 4), verbose=False)
    assert "Token ids 10 11 12 13" in text_of(watcher.report("text.html"))


def test_a_long_history_stays_small_and_says_that_it_got_worse():
    rows = list(lr.History.load(STORED / "history_v1.csv").select(epoch=0, noise="faint"))
    lr.History(
        row._replace(
            epoch=epoch,
            step=epoch,
            log10_p=-20 + abs(epoch - 500) / 200 + at * (1 + epoch % 2 / 50),
        )
        for epoch in range(3000)
        for at, row in enumerate(rows)
    ).save("reliability.csv")
    main(["report", "."])
    assert "Worse than at the start" in text_of("report.html")
    assert "lowest at epoch 500" in text_of("report.html")
    assert Path("report.html").stat().st_size < 30_000


def bomb(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", bytes(5_000_000))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "is damaged"),
        (lambda path: torch.save({"version": 1, "noises": {"a": Path()}}, path), "is damaged"),
        (lambda path: torch.save({"version": 9}, path), "version 9.*Upgrade"),
        (bomb, "limit is 1 MB"),
        (lambda path: Path("reliability.csv").unlink(), "holds no reliability.csv"),
    ],
)
def test_damaged_files_are_refused_without_a_traceback(damage, message, capsys):
    shutil.copy(STORED / "history_v2.csv", "reliability.csv")
    damage(Path(shutil.copy(STORED / "counterexamples_v1.pt", "reliability_counterexamples.pt")))
    with pytest.raises(SystemExit):
        main(["report", ".", "--max-megabytes", "1"])
    assert re.search(message, capsys.readouterr().err)
