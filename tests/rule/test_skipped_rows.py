"""A row that the step leaves out on purpose has no label, and is no fault."""

import lightning.pytorch as pl
import pytest
import torch
from scipy import stats
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader
from torchmetrics.text import WordErrorRate

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection
from stepping import Bare, Net, rows_at
from training import trainer

ROWS = 300


def before_the_network(self, batch):
    x, y, is_valid = batch
    self.log("loss", cross_entropy(self.net(x[is_valid]), y[is_valid]))


def after_the_network(self, batch):
    x, y, is_valid = batch
    self.log("right", (self.net(x)[is_valid].argmax(1) == y[is_valid]).float().mean())


def unless_none_is_left(self, batch):
    if batch[2].any():
        before_the_network(self, batch)


def after_the_comparison(self, batch):
    x, y, is_valid = batch
    self.log("loss", cross_entropy(self.net(x), y))
    self.log("right", (self.net(x).argmax(1) == y)[is_valid].float().mean())


def by_a_weight(self, batch):
    x, y, is_valid = batch
    self.log("loss", (cross_entropy(self.net(x), y, reduction="none") * is_valid).sum())


def by_a_quality(self, batch):
    """No flag shows these rows, since their quality is a number."""
    unless_none_is_left(self, (*batch[:2], batch[2] > 3))


STEPS = [
    before_the_network,
    after_the_network,
    unless_none_is_left,
    after_the_comparison,
    by_a_weight,
]


def rows_and_flags(first_skipped):
    """The rows to be skipped are wrong without noise, so that any figure would show them."""
    is_valid = (torch.arange(ROWS) % 10 != 0) | (torch.arange(ROWS) < first_skipped)
    return *rows_at(torch.where(is_valid, 1.0, -5.0)), is_valid


def assert_only_the_others_count(figures, skipped):
    assert figures["clean_error_rate"] == 0
    assert figures["population_error_rate"] == pytest.approx(stats.norm.sf(1), abs=0.04)
    assert figures["mean_log10_p"] == pytest.approx(stats.norm.logsf(1) / 2.3026, abs=0.1)
    assert figures["unlabelled_rows"] == skipped


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("first_skipped", [0, 100])
def test_rows_that_a_flag_drops(step, first_skipped):
    x, y, is_valid = rows_and_flags(first_skipped)
    result = evaluated(batches(x, y, is_valid, size=20), Bare(step), num_inputs=16)
    assert_only_the_others_count(result.figures(), (~is_valid).sum())
    assert sorted(result.rows()["index"]) == is_valid.nonzero()[:, 0].tolist()
    assert not objection(result, max_error_rate=0.25)


@pytest.mark.parametrize("step", [before_the_network, unless_none_is_left, by_a_quality])
@pytest.mark.parametrize("size", [1, 20])
def test_a_first_batch_that_is_skipped_whole(step, size):
    x, y, is_valid = (column[:80] for column in rows_and_flags(0))
    is_valid[:20] = False
    flags = 2 + 2 * is_valid + torch.rand(len(x)) if step is by_a_quality else is_valid
    result = evaluated(batches(x, y, flags, size=size), Bare(step), num_inputs=16)
    assert_only_the_others_count(result.figures(), (~is_valid).sum())


@pytest.mark.parametrize(
    "logs",
    [
        lambda right, flag: {"right": right.mean(), "flagged": flag.float().mean()},
        lambda right, flag: {f"right_{x}": right[flag == x].mean() for x in flag.unique().tolist()},
    ],
)
def test_a_flag_that_skips_no_row_leaves_all_in(logs):
    def step(self, batch):
        self.log_dict(logs((self.net(batch[0]).argmax(1) == batch[1]).float(), batch[2]))

    figures = evaluated(batches(*rows_and_flags(0), size=20), Bare(step)).figures()
    assert figures["clean_error_rate"] == pytest.approx(0.1)


class Transcribing(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Net()
        self.wer = WordErrorRate()

    def validation_step(self, batch):
        heard = [("Yes", "No")[label] + "!" for label in self.net(batch[0]).argmax(1)]
        pairs = [
            [text.lower().strip("!. ") for text in x] for x in zip(heard, batch[1], strict=True)
        ]
        pairs = [(output, target) for output, target in pairs if target]
        self.wer.update([output for output, _ in pairs], [target for _, target in pairs])


@pytest.mark.parametrize("first_skipped", [0, 100])
def test_transcripts_that_are_empty_once_tidied(first_skipped):
    x, _, is_valid = rows_and_flags(first_skipped)
    data = DataLoader(
        [(row, "YES." if v else "...") for row, v in zip(x, is_valid, strict=True)], 20
    )
    assert_only_the_others_count(
        evaluated(data, Transcribing(), budget=12_000).figures(), (~is_valid).sum()
    )


def test_the_panel_stays_whole_and_the_same_through_a_fit():
    class Learning(Bare):
        def training_step(self, batch):
            return 0 * self.weight

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    module = Learning(before_the_network)
    module.weight = torch.nn.Parameter(torch.zeros(()))
    x, y, is_valid = rows_and_flags(0)
    data = batches(x, y, is_valid, size=100)
    watcher = lr.ReliabilityMonitor(UNIT, num_inputs=40)
    trainer(watcher).fit(module, data, data)
    first, second = ([x.index for x in watcher.history.select(epoch=at)] for at in (0, 1))
    assert first == second
    assert len(first) == 40
    assert is_valid[first].all()


@pytest.mark.parametrize("step", STEPS)
def test_both_models_of_a_comparison_leave_them_out(step):
    x, y, is_valid = rows_and_flags(0)
    data = batches(x, y, is_valid, size=20)
    both = lr.compare(Net(), Bare(step), data, UNIT, num_inputs=4, unpack=(0, 1))
    for result in (both.baseline, both.candidate):
        assert_only_the_others_count(result.figures(), 30)


def test_a_row_that_is_skipped_only_under_noise_is_at_fault():
    def only_when_sure(self, batch):
        z = self.net(batch[0])
        is_sure = z[:, 0] > 0.5
        if is_sure.any():
            cross_entropy(
                torch.stack([row for row, kept in zip(z, is_sure, strict=True) if kept]),
                batch[1][: int(is_sure.sum())],
            )

    z = torch.where(torch.arange(100) % 10 == 9, 0.6, 9.0)
    with pytest.warns(lr.ReliabilityWarning, match="skips this row"):
        result = evaluated(batches(*rows_at(z), size=8), Bare(only_when_sure))
    assert objection(result, max_error_rate=0.05)
