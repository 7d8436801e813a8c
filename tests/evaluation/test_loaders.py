"""No loader makes a gate surer than its distinct, measured inputs allow."""

import pickle
import re
import time

import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import lightning_reliability as lr
from evaluating import UNIT, evaluated, objection, text_of
from stepping import Bare, Net, rows_at
from training import trainer

QUICK = {"estimator": "fosm", "num_inputs": 2}


def step(module, batch):
    cross_entropy(module.net(batch[0]), batch[1])


def safe(count):
    return TensorDataset(*rows_at(torch.full((count,), 9.0)))


def with_a_wrong_end(right, wrong):
    return TensorDataset(
        *rows_at(torch.cat([torch.full((right,), 9.0), torch.full((wrong,), -9.0)]))
    )


def compared(data, **options):
    return lr.compare(Net(), Net(), data, UNIT, progress_bar=False, **QUICK, **options)


def bound_in(text):
    return float(re.search(r"that it is at \w+ ([\d.]+)", text)[1]) / 100


class Augmenting(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.01 * torch.randn(16), y


class Flowing(IterableDataset):
    def __init__(self, dataset):
        self.dataset = dataset

    def __iter__(self):
        return iter(self.dataset)


class Custom(Sampler):
    def __init__(self, indices):
        self.indices = indices

    def __iter__(self):
        return iter(self.indices)

    def __len__(self):
        return len(self.indices)


def augmented_with_replacement(rows, **options):
    sampler = RandomSampler(rows, replacement=True, num_samples=600)
    return DataLoader(Augmenting(*rows.tensors), 100, sampler=sampler, **options)


COPYING = {
    "replacement": lambda rows: DataLoader(rows, 100, sampler=WeightedRandomSampler([1] * 20, 600)),
    "augmented": augmented_with_replacement,
    "subset": lambda rows: Subset(Augmenting(*rows.tensors), [*range(20), *[0] * 580]),
    "concatenated": lambda rows: DataLoader(ConcatDataset([rows] * 30), 100, shuffle=True),
    "equal sets": lambda rows: ConcatDataset([TensorDataset(*rows.tensors) for _ in range(30)]),
    "batches": lambda rows: [rows.tensors] * 30,
    "items": lambda rows: list(rows) * 30,
    "iterator": lambda rows: iter([rows.tensors] * 30),
}


@pytest.mark.parametrize(
    ("name", "has_a_step"), [*((name, False) for name in COPYING), ("augmented", True)]
)
def test_copies_show_what_their_inputs_show(name, has_a_step):
    result = evaluated(COPYING[name](safe(20)), Bare(step) if has_a_step else Net(), **QUICK)
    text = objection(result, max_error_rate=0.1)
    assert re.search("20 inputs show.*600 rows hold only 20 distinct inputs", text)
    # No valid bound on 20 inputs is below the first of these.
    assert 1 - 0.05 ** (1 / 20) <= bound_in(text) < 0.2
    assert len(result.rows()["index"]) == 600


def test_the_indices_are_known_where_workers_read_ahead_and_the_loader_stays_as_it_was():
    loader = augmented_with_replacement(safe(20), num_workers=1)
    before = dict(vars(loader))
    assert evaluated(loader, Bare(step), **QUICK).figures()["repeated_rows"] == 580
    assert vars(loader) == before


class Vast(TensorDataset):
    def __len__(self):
        return 2**40


def test_a_subset_of_a_vast_set_is_traced_by_its_own_rows():
    vast = Vast(*safe(5).tensors)
    rows = Subset(vast + vast, [0, 1, 2, 2**40 + 1])
    assert evaluated(DataLoader(rows, 4), **QUICK).figures()["repeated_rows"] == 1


def test_a_subset_may_have_its_indices_on_a_gpu(gpu):
    rows = Subset(list(safe(5)), torch.tensor([0, 1, 2, 1]).to(gpu))
    assert evaluated(DataLoader(rows, 4), **QUICK).figures()["repeated_rows"] == 1


class SlowToStart(TensorDataset):
    def __getitem__(self, index):
        if index == 0:
            time.sleep(0.2)
        return super().__getitem__(index)


@pytest.mark.skipif(not hasattr(DataLoader([]), "in_order"), reason="torch keeps every order")
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_a_batch_that_overtakes_another_does_not_get_its_indices():
    rows = SlowToStart(*with_a_wrong_end(4, 4).tensors)
    listed = evaluated(DataLoader(rows, 4, num_workers=2, in_order=False), **QUICK).rows()
    assert not set(listed["index"][listed["clean_failure"]]) & set(range(4))


def test_copies_do_not_help_the_reliable_share_a_group_or_a_comparison():
    data = [(*safe(20).tensors, torch.arange(20) % 2)] * 30
    options = {"unpack": (0, 1), "group_by": 2}
    text = objection(evaluated(data, num_inputs=20, **options), min_reliable_fraction=0.9)
    expected = [0.05 ** (1 / inputs) for inputs in (20, 10, 10)]
    assert list(map(bound_in, text.splitlines())) == pytest.approx(expected, abs=0.006)

    both = pickle.loads(pickle.dumps(compared(data, **options)))
    once = compared(data[:1], **options).figures()
    assert both.figures()["error_rate_difference_upper"] == once["error_rate_difference_upper"]
    assert "10 distinct inputs" in objection(both, max_increase=0.05)


@pytest.mark.parametrize(("copied", "rate"), [(0, 0.01), (199, 0.91)])
def test_unequal_copies_hide_no_failure_whichever_rows_they_are_of(copied, rate):
    """A tenth of the inputs fail. The copies may be an accident, or how common an input is."""
    batch = with_a_wrong_end(180, 20)[[*range(200), *[copied] * 1800]]
    result = evaluated([batch], **QUICK)
    assert result.figures()["population_error_rate"] == pytest.approx(rate, abs=1e-6)
    assert objection(result, max_error_rate=max(rate, 0.1))


@pytest.mark.parametrize("shuffles", [False, True])
def test_a_table_of_few_categories_is_an_honest_sample(shuffles):
    columns = safe(3)[torch.randint(3, (600,))]
    data = DataLoader(TensorDataset(*columns), 100, shuffle=True) if shuffles else columns
    result = evaluated(data, **QUICK)
    assert not objection(result, max_error_rate=0.01)
    assert "Only 3 of the data set's 600 rows differ" in str(result)


DROPPING = {
    "loader": lambda rows: DataLoader(rows, 100, drop_last=True),
    "shuffled": lambda rows: DataLoader(rows, 100, shuffle=True, drop_last=True),
    "batch sampler": lambda rows: DataLoader(
        rows, batch_sampler=BatchSampler(SequentialSampler(rows), 100, True)
    ),
    "as a sampler": lambda rows: DataLoader(
        rows, None, sampler=BatchSampler(SequentialSampler(rows), 100, True)
    ),
    "iterable": lambda rows: DataLoader(Flowing(rows), 100, drop_last=True),
}


@pytest.mark.parametrize(
    ("name", "has_a_step"), [*((name, False) for name in DROPPING), ("shuffled", True)]
)
def test_dropped_rows_count_as_unmeasured(name, has_a_step):
    with pytest.warns(lr.ReliabilityWarning, match="`drop_last` leaves out up to 99 "):
        result = evaluated(DROPPING[name](safe(499)), Bare(step) if has_a_step else Net(), **QUICK)
    assert result.figures()["unmeasured_rows"] == 99
    assert result.figures()["population_error_rate_upper"] == pytest.approx(99 / 499, abs=0.005)
    assert re.match("Inconclusive.*drop_last", objection(result, max_error_rate=99 / 499))
    assert not objection(result, max_error_rate=0.27)


@pytest.mark.filterwarnings("ignore:`drop_last`")
def test_what_a_distributed_sampler_drops_counts_too():
    rows = safe(203)
    sampler = DistributedSampler(rows, num_replicas=4, rank=3, drop_last=True)
    assert evaluated(DataLoader(rows, sampler=sampler), **QUICK).figures()["dropped_rows"] == 3


@pytest.mark.filterwarnings("ignore:`drop_last`")
def test_dropped_rows_count_against_the_reliable_share_and_only_widen_a_difference():
    loader = DataLoader(safe(79), 40, drop_last=True)
    assert "drop_last" in objection(evaluated(loader, num_inputs=20), min_reliable_fraction=0.5)
    both = compared(loader)
    figures = both.figures()
    assert figures["error_rate_difference"] == 0
    assert (
        figures["error_rate_difference_lower"]
        < -39 / 79
        < 39 / 79
        < figures["error_rate_difference_upper"]
    )
    assert "drop_last" in objection(both, max_increase=0.4)


@pytest.mark.filterwarnings("ignore:`drop_last`")
def test_dropped_rows_count_against_each_group_that_they_may_be_of():
    loaders = {
        "whole": DataLoader(safe(200), 100),
        "cut": DataLoader(safe(210), 100, drop_last=True),
    }
    text = objection(evaluated(loaders, **QUICK), max_error_rate=0.06)
    assert "'cut'" in text
    assert "'whole'" not in text

    rows = TensorDataset(*with_a_wrong_end(400, 5).tensors, torch.arange(405) // 200)
    result = evaluated(DataLoader(rows, 100, drop_last=True), unpack=(0, 1), group_by=2, **QUICK)
    assert re.fullmatch("Inconclusive.*dropped whole.*", objection(result, max_error_rate=0.2))


def test_the_monitor_warns_once():
    loader = DataLoader(safe(50), 20, sampler=WeightedRandomSampler(range(50), 50), drop_last=True)
    with pytest.warns(lr.ReliabilityWarning) as caught:
        trainer(lr.ReliabilityMonitor(UNIT, **QUICK)).validate(Bare(step), loader, verbose=False)
    for words in ("up to 10 row", "`WeightedRandomSampler`"):
        assert sum(words in str(warning.message) for warning in caught) == 1


def two_classes():
    """Every fourth of 200 rows is of class 1."""
    x, _ = safe(200).tensors
    return TensorDataset(x, (torch.arange(200) % 4 == 0).long())


@pytest.mark.parametrize(
    "sampler",
    [
        WeightedRandomSampler([3, 1, 1, 1] * 50, 200),
        Custom([*range(200), *range(0, 200, 4)]),
        Custom([*range(0, 200, 4), *range(1, 200, 4)]),
    ],
)
def test_a_sampler_that_changes_the_mix_is_named(sampler):
    words = f"`{type(sampler).__name__}` gives some rows more often"
    with pytest.warns(lr.ReliabilityWarning, match=words):
        result = evaluated(DataLoader(two_classes(), 100, sampler=sampler), **QUICK)
    assert "mix of classes" in str(pickle.loads(pickle.dumps(result))).replace("\n", " ")
    if isinstance(sampler, WeightedRandomSampler):
        assert "mix of classes" in text_of(result.report("report.html"))


@pytest.mark.parametrize(
    "sampler",
    [
        SubsetRandomSampler(range(0, 200, 2)),
        range(50),
        Custom(range(199, -1, -1)),
        Custom(range(100)),
        WeightedRandomSampler([3, 1, 1, 1] * 50, 200, replacement=False),
    ],
)
def test_another_order_or_a_plain_subset_is_no_change_of_the_mix(sampler):
    assert "mix" not in str(evaluated(DataLoader(two_classes(), 100, sampler=sampler), **QUICK))
