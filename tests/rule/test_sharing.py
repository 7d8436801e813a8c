"""All ranks, and both models of a comparison, go by one rule."""

import lightning.pytorch as pl
import pytest
from torch.nn.functional import cross_entropy

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection
from known import log10_tail
from processes import on_two_ranks
from shared_rule_run import validate_each
from stepping import Bare, Ladder, Net, rows


class TopK(pl.LightningModule):
    def __init__(self, k):
        super().__init__()
        self.net = Ladder()
        self.k = k

    def validation_step(self, batch):
        z = self.net(batch[0])
        self.log("loss", cross_entropy(z, batch[1]))
        self.log("hits", ((z > z.gather(1, batch[1][:, None])).sum(1) < self.k).float().mean())


def compared(baseline, candidate):
    return lr.compare(baseline, candidate, batches(*rows()), UNIT, num_inputs=4, progress_bar=False)


@pytest.mark.parametrize("order", [1, -1])
def test_an_export_is_judged_by_the_rule_of_the_other_models_step(order):
    both = compared(*(TopK(2), Ladder())[::order])
    for result in (both.baseline, both.candidate):
        assert result.figures()["mean_log10_p"] == pytest.approx(log10_tail(4), abs=0.15)
    assert not objection(both, max_increase=0.3)


@pytest.mark.parametrize("order", [1, -1])
def test_two_steps_with_two_rules_pass_no_gate(order):
    with pytest.warns(lr.ReliabilityWarning, match="`hits` changes at other inputs"):
        both = compared(*(TopK(2), TopK(1))[::order])
    means = [result.figures()["mean_log10_p"] for result in (both.baseline, both.candidate)]
    assert means[0] == pytest.approx(means[1], abs=0.15)
    assert objection(both, max_increase=0.9)


def beside_its_export(says_yes):
    def step(self, batch):
        self.log("right", (says_yes(self.lone(batch[0])) == batch[1]).float().mean())

    return compared(Bare(step), lambda x: -Net()(x)[:, 0])


@pytest.mark.parametrize("says_yes", [lambda z: z.sigmoid() > 0.2, lambda z: z > 0.5])
def test_a_threshold_that_the_export_lacks_passes_no_gate(says_yes):
    with pytest.warns(lr.ReliabilityWarning, match="cuts its outputs at 0.[25]"):
        both = beside_its_export(says_yes)
    assert objection(both, max_increase=0.9)


@pytest.mark.parametrize("says_yes", [lambda z: z.sigmoid() > 0.5, lambda z: z > 0])
def test_the_usual_threshold_is_the_exports_too(says_yes):
    assert not objection(beside_its_export(says_yes), max_increase=0.3)


def test_the_rule_holds_past_the_first_batch_with_padding():
    class Masked(Ladder):
        def forward(self, x, mask):
            return super().forward(x * mask)

    class Step(TopK):
        def validation_step(self, batch):
            z = self.net(batch["x"], batch["mask"])
            self.log("hits", (z.topk(2).indices == batch["y"][:, None]).any(1).float().mean())

    x, y = rows()
    x[20:, 12:] = 0
    mask = (x != 0).long()
    data = [
        {"x": x[part], "mask": mask[part], "y": y[part]} for part in (slice(10), slice(10, None))
    ]
    module = Step(2)
    module.net = Masked()
    both = lr.compare(module, module.net, data, UNIT, num_inputs=4, progress_bar=False)
    assert "among the 2 likeliest" in both.candidate.describe()
    assert both.figures()["error_rate_difference"] == 0


def test_the_rule_is_found_although_no_row_of_the_first_batch_is_right_by_ours():
    x, y = rows()
    result = evaluated(batches(x, y + 1), TopK(2))
    assert "confirmed by `hits`" in result.describe()
    assert result.figures()["clean_error_rate"] == 0


def test_two_ranks():
    first, second = on_two_ranks(validate_each)
    assert first == second
    assert first["steps that ran to their end"] == 0
    assert "among the 2 likeliest" in first["one rank can confirm"]["rule"]
    for name in ("one rank can confirm", "one rank has no batch", "one rank is late"):
        assert first[name]["mean"] == pytest.approx(log10_tail(4), abs=0.2)
