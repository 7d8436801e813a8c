"""The three signs that a rule which is only assumed lies elsewhere. Ordinary steps show none.

A warning of the package's is an error in these tests, so a set-up that runs is a quiet one.
"""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader
from torchmetrics.classification import BinaryF1Score, MulticlassAUROC

import detecting
import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection
from stepping import Net, rows, rows_at
from texts import tokenizer, two
from training import trainer


class Gathering(pl.LightningModule):
    """Its step logs a loss and keeps what `keep` gives, of which the epoch's end logs `summary`."""

    def __init__(self, keep, summary):
        super().__init__()
        self.net = Net()
        self.keep = keep
        self.summary = summary
        self.kept = []
        self.auroc = MulticlassAUROC(2)

    def validation_step(self, batch):
        logits = self.net(batch[0])
        self.log("val_loss", cross_entropy(logits, batch[1]))
        self.kept.append(self.keep(self, logits, batch[1]))

    def on_validation_epoch_end(self):
        self.log_dict(self.summary(self))
        self.kept.clear()


def validated(module, *callbacks, data=None, noise=UNIT, **options):
    watcher = lr.ReliabilityMonitor(noise, num_inputs=4, budget=8000, **options)
    trainer(*callbacks, watcher).validate(module, data or batches(*rows(), size=10), verbose=False)
    return watcher


def logits(self, z, y):
    return z


def above_three(self):
    return {"score": float(np.mean(np.concatenate(self.kept)[:, 0] > 3))}


# A hook logs a value that the step's metrics did not give


@pytest.mark.parametrize(
    "keep", [logits, lambda self, z, y: z.detach().numpy(), lambda self, z, y: z.tolist()]
)
def test_a_value_from_outputs_that_the_step_keeps_is_named(keep):
    with pytest.warns(lr.ReliabilityWarning, match="`score` is logged in `on_validation_epoch_end"):
        validated(Gathering(keep, above_three))


@pytest.mark.parametrize("hook", ["on_validation_batch_end", "on_validation_epoch_end"])
def test_a_callbacks_own_metric_is_named(hook):
    class Returning(Gathering):
        def validation_step(self, batch):
            logits = self.net(batch[0])
            return {"loss": cross_entropy(logits, batch[1]), "p": logits.softmax(1)[:, 0]}

    class Scoring(pl.Callback):
        f1 = BinaryF1Score(0.9)

        def on_validation_batch_end(self, trainer, module, outputs, batch, batch_idx):
            value = self.f1(outputs["p"], 1 - batch[1])
            if hook == "on_validation_batch_end":
                module.log("f1", value)

        def on_validation_epoch_end(self, trainer, module):
            if hook == "on_validation_epoch_end":
                module.log("f1", self.f1.compute())

    with pytest.warns(lr.ReliabilityWarning, match=f"`f1` is logged in `{hook}`.*`score="):
        validated(Returning(None, lambda self: {}), Scoring())


def test_two_monitors_each_name_it_and_leave_the_metrics_as_they_were():
    module = Gathering(with_auroc, above_three)
    other = lr.ReliabilityMonitor(UNIT, num_inputs=4, budget=8000, prefix="other")
    with pytest.warns(lr.ReliabilityWarning) as caught:
        validated(module, other)
    assert sum("`score` is logged in" in str(warning.message) for warning in caught) == 2
    assert "_noting" not in repr(module.auroc.compute)


def test_the_remedy_that_the_warning_names_silences_it():
    validated(Gathering(logits, above_three), score=lr.TopK(1))


def with_auroc(self, z, y):
    self.auroc.update(z, y)
    return z


def auroc_in_percent(self):
    values = {"auroc": 100 * self.auroc.compute(), "step": 3.0}
    self.auroc.reset()
    return values


@pytest.mark.parametrize(
    ("keep", "summary"),
    [
        (lambda self, z, y: cross_entropy(z, y), lambda self: {"perplexity": 2.0, "lr": 0.1}),
        (logits, lambda self: {"mean_loss": 0.3}),
        (with_auroc, auroc_in_percent),
        (with_auroc, lambda self: {"auroc": self.auroc}),
    ],
)
@pytest.mark.filterwarnings("ignore:No (positive|negative) samples")
def test_ordinary_hooks_are_quiet(keep, summary):
    module = Gathering(keep, summary)
    assert "assumed" in validated(module).describe()
    assert "_noting" not in repr(module.auroc.compute)


@pytest.mark.parametrize(
    "keep",
    [
        lambda self, z, y: z.argmax(1),
        lambda self, z, y: {"logits": z, "right": int((z.detach().numpy().argmax(1) == 0).sum())},
    ],
)
def test_a_count_that_the_step_only_keeps_confirms_the_rule(keep):
    watcher = validated(Gathering(keep, lambda self: {"accuracy": 1.0}))
    assert "confirmed by the step's attribute `kept" in watcher.describe()


def test_a_counter_with_another_threshold_contradicts_it():
    def keep(self, z, y):
        self.right += int(((z.detach().numpy()[:, 0] < 2) == y.numpy()).sum())

    module = Gathering(keep, lambda self: {"accuracy": self.right / 40})
    module.right = 0
    with pytest.warns(lr.ReliabilityWarning, match="attribute `right` changes at other inputs"):
        validated(module)
    assert module.right == 40


# Counts under noise


def accuracy_at(cut, scale=1.0):
    return lambda self: {"acc": scale * (torch.cat(self.kept)[:, 0] > cut).float().mean()}


@pytest.mark.parametrize("between_the_cuts", [0, 1, 30])
@pytest.mark.parametrize("scale", [1.0, 100.0])
def test_an_accuracy_counts_even_if_it_differs_on_some_clean_rows(between_the_cuts, scale):
    z = torch.full((2000,), 3.5)
    z[:between_the_cuts] = 1
    with pytest.warns(lr.ReliabilityWarning, match="own `acc` puts the error rate at 0.0"):
        result = evaluated(batches(*rows_at(z.flip(0))), Gathering(logits, accuracy_at(2, scale)))
    assert "`acc`" in objection(result, max_error_rate=0.5)


def test_an_accuracy_that_differs_without_noise_passes_no_gate_under_faint_noise():
    z = torch.cat([torch.full((388,), 5.0), torch.linspace(0.5, 2.1, 12)])
    with pytest.warns(lr.ReliabilityWarning, match="Without noise the module's own `acc`"):
        result = evaluated(
            batches(*rows_at(z)), Gathering(logits, accuracy_at(2)), lr.Gaussian(0.7)
        )
    assert objection(result, max_error_rate=0.5)


@pytest.mark.parametrize("gain", [2, 4, 8, 16])
def test_a_small_loss_is_no_count(gain):
    module = Gathering(lambda *_: None, lambda self: {})
    module.net.register_forward_hook(lambda layer, inputs, outputs: gain * outputs)
    assert not objection(
        evaluated(batches(*rows_at(torch.full((1000,), 2.0))), module), max_error_rate=0.1
    )


# Our rule fails most clean rows, and the step's count says otherwise


class Neighbouring(nn.Module):
    """It always predicts the third class after the one that the row's first value names."""

    def forward(self, x):
        return -(x[:, :1] + 3 - torch.arange(40)).abs()


ALL_FAIL = pytest.mark.filterwarnings("ignore:.*fail even without noise")


def ordinal(counts):
    class Ordinal(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Neighbouring()

        def validation_step(self, batch):
            z = self.net(batch[0])
            self.log("loss", cross_entropy(z, batch[1]))
            gaps = z.detach().numpy().argmax(1) - batch[1].numpy()
            self.log_dict({name: float((gaps == gap).mean()) for name, gap in counts.items()})

    y = torch.arange(0, 36, 3)
    jitter = lr.Augmentation(lambda x: x + 0.01 * torch.randn_like(x))
    return validated(Ordinal(), data=batches(y[:, None].repeat(1, 2).float(), y), noise=jitter)


@ALL_FAIL
def test_a_count_that_numbers_the_classes_otherwise_is_named():
    with pytest.warns(lr.ReliabilityWarning, match="fails 12 of 12 rows.*`shifted` takes"):
        ordinal({"shifted": 3})


@pytest.mark.parametrize("counts", [{}, {"accuracy": 0}, {"shifted": 3, "accuracy": 0}])
@ALL_FAIL
def test_a_model_that_is_simply_poor_is_quiet(counts):
    assert "assumed" in ordinal(counts).describe()


@pytest.mark.filterwarnings("ignore:The loader gave the monitor no input")
def test_boxes_in_other_coordinates_than_the_labels_are_named():
    scenes = [
        (image, {**target, "boxes": target["boxes"] + 50}) for image, target in detecting.scenes()
    ]
    with pytest.warns(lr.ReliabilityWarning, match="coordinates.*`forward="):
        validated(detecting.Task(), data=detecting.batches(scenes))


# A tensor varies with the text, and cannot be rebuilt

TOKENS = tokenizer()
SENTENCES = [" ".join(["good", "film", "and", "fun"] * 3 + ["fun"] * more) for more in range(12)]


def under_typos(make):
    def read(input_ids, attention_mask, extra=None, position_ids=None):
        lead = (input_ids == TOKENS.vocab["good"]).sum(1) - 0.5
        return torch.stack([lead, 0 * lead], 1)

    batch = TOKENS(SENTENCES, padding=True, return_tensors="pt", return_token_type_ids=False)
    extra = make(batch["attention_mask"])
    name = "position_ids" if extra.shape == batch["input_ids"].shape else "extra"
    batch = {**batch, name: extra, "labels": torch.zeros(12).long()}
    noise = lr.Typos(TOKENS, 0.05, two)
    evaluated(DataLoader([batch], None), read, noise, perturb="input_ids", num_inputs=1)


@pytest.mark.parametrize(
    "extra",
    [
        lambda mask: mask.sum(1) - 3,
        lambda mask: torch.stack([torch.randint(1, 6, (12,)), torch.randint(8, 13, (12,))], 1),
        lambda mask: mask.sum(1, keepdim=True).log(),
        lambda mask: (mask.cumsum(1) + 1) * mask,
    ],
    ids=["a position", "a span", "a feature of the length", "positions from two"],
)
def test_a_tensor_that_follows_the_text_is_named(extra):
    with pytest.warns(lr.ReliabilityWarning, match="(extra|position_ids).*cannot be rebuilt"):
        under_typos(extra)


@pytest.mark.parametrize(
    "extra",
    [
        lambda mask: mask.sum(1),
        lambda mask: (mask.cumsum(1) - 1).clamp(min=0),
        lambda mask: torch.randn(12, 5),
        lambda mask: torch.randint(4, (12,)),
        lambda mask: torch.randint(1000, 9000, (12,)),
        lambda mask: TOKENS(SENTENCES, padding="max_length", max_length=40, return_tensors="pt")[
            "input_ids"
        ],
    ],
    ids=["lengths", "positions", "features", "a category", "a user", "a second text"],
)
def test_a_tensor_that_is_rebuilt_or_unrelated_is_quiet(extra):
    under_typos(extra)
