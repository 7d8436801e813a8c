"""`Columns` on the keys of a dict batch, in the monitor, in `evaluate` and in training."""

import hydra
import lightning.pytorch as pl
import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningCLI
from omegaconf import OmegaConf
from scipy import stats
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import lightning_reliability as lr
from evaluating import text_of
from lightning_reliability.report import latest
from training import trainer

NOISE = lr.Columns({"numbers": lr.Gaussian(1.0), "kinds": lr.CategorySwap(0.2, 3)})
RATE = 0.9 * stats.norm.sf(2) + 0.1 * stats.norm.sf(1)
OPTIONS = {"num_inputs": 4, "budget": 60_000}


class Net(torch.nn.Module):
    def forward(self, numbers, kinds, scale):
        lead = scale * (2 + numbers[:, 0] - (kinds[:, 0] == 1).float())
        return torch.stack([lead, 0 * lead], 1)


class Tabular(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Net()
        self.unused = torch.nn.Parameter(torch.zeros(()))
        self.trained_on = []

    def validation_step(self, batch):
        logits = self.net(batch["numbers"], batch["kinds"], batch["scale"])
        self.log("accuracy", (logits.argmax(1) == batch["label"]).float().mean())

    def training_step(self, batch):
        if self.training:
            self.trained_on.append(batch)
        logits = self.net(batch["numbers"], batch["kinds"], batch["scale"])
        return cross_entropy(logits, batch["label"]) + 0 * self.unused

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def val_dataloader(self):
        rows = [
            {
                "numbers": torch.tensor([0.0, row]),
                "kinds": torch.tensor([0, 2]),
                "scale": torch.tensor(1.0),
                "unread": torch.zeros(2),
                "label": 0,
            }
            for row in range(400)
        ]
        return DataLoader(rows, 100)

    train_dataloader = val_dataloader


def test_the_monitor_measures_both_tensors_and_stores_their_counterexamples(tmp_path):
    monitor = lr.ReliabilityMonitor(NOISE, **OPTIONS)
    (logged,) = trainer(monitor).validate(Tabular(), verbose=False)
    assert logged["reliability/population_error_rate"] == pytest.approx(RATE, abs=0.005)
    assert "CategorySwap(rate=0.2, categories=3) on the batch's 'kinds'" in monitor.describe()

    latest.save(str(tmp_path / "kept.pt"), {"columns": monitor.latest()})
    kept = latest.load(str(tmp_path / "kept.pt"), max_megabytes=1)["columns"]
    assert kept.value_names() == ["numbers[0]", "numbers[1]", "kinds[0]", "kinds[1]"]
    _, failing = kept.pair(0)
    assert Net()(failing[None, :2], failing[None, 2:], 1)[0, 0] <= 0


@pytest.mark.filterwarnings("ignore:To save time")
def test_evaluate_gives_the_steps_own_metric_and_each_values_share():
    module = Tabular()
    result = lr.evaluate(module, module.val_dataloader(), NOISE, progress_bar=False)
    assert result.metrics()["accuracy"].noisy == pytest.approx(1 - RATE, abs=0.035)
    assert result.metrics()["accuracy"].noisy < 1
    numbers, idle_number, kinds, idle_kind = result.importance().tolist()
    assert numbers > kinds > 0.1 > idle_number + idle_kind
    assert "value kinds[0] 0 1" in text_of(result.report("report.html"))


def test_a_noise_on_one_tensor_can_be_measured_beside_it():
    noises = {"both": NOISE, "numbers": lr.Gaussian(1.0)}
    monitor = lr.ReliabilityMonitor(noises, perturb="numbers", num_inputs=4, budget=120_000)
    (logged,) = trainer(monitor).validate(Tabular(), verbose=False)
    rates = [logged[f"reliability/{name}/population_error_rate"] for name in noises]
    assert rates == pytest.approx([RATE, stats.norm.sf(2)], abs=0.005)


@pytest.mark.parametrize("key", ["unread", "label", "number"])
def test_a_key_that_the_model_does_not_read_is_refused(key):
    monitor = lr.ReliabilityMonitor(lr.Columns({key: lr.Gaussian(1.0)}))
    with pytest.raises(ValueError, match=f"'{key}', which is no tensor that the model reads"):
        trainer(monitor).validate(Tabular(), verbose=False)


@pytest.mark.filterwarnings("ignore:.*shifted rows still fail")
def test_training_shifts_the_numbers_and_swaps_the_categories():
    module = Tabular()
    trainer(lr.ReliabilityTraining(NOISE, ramp=0), max_epochs=2).fit(module)
    numbers = torch.cat([batch["numbers"] for batch in module.trained_on])
    kinds = torch.cat([batch["kinds"] for batch in module.trained_on])
    assert numbers[:, 0].mean() < -2
    assert kinds.dtype == torch.long
    assert (kinds[:, 0] != 0).float().mean() == pytest.approx(0.2, abs=0.05)


def configuration(make):
    kinds = make("Compose", noises=[make("CategorySwap", rate=0.2, categories=3)])
    noise = make("Columns", noises={"numbers": make("Gaussian", std=1.0), "kinds": kinds})
    gaps = make("Columns", noises={"numbers": make("Missing", rate=0.1)})
    return make("ReliabilityMonitor", noise={"both": noise, "gaps": gaps}, **OPTIONS)


@pytest.mark.parametrize("convert", ["none", "all"])
def test_hydra(convert):
    config = configuration(lambda name, **given: {"_target_": f"{lr.__name__}.{name}", **given})
    monitor = hydra.utils.instantiate(OmegaConf.create(config), _convert_=convert)
    (logged,) = trainer(monitor).validate(Tabular(), verbose=False)
    assert logged["reliability/both/population_error_rate"] == pytest.approx(RATE, abs=0.008)


@pytest.mark.filterwarnings("ignore:LightningCLI's args")
def test_lightning_cli_also_from_the_file_that_it_saves(tmp_path):
    def make(name, **given):
        return {"class_path": f"{lr.__name__}.{name}", "init_args": given}

    config = {"accelerator": "cpu", "logger": False, "callbacks": [configuration(make)]}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump({"trainer": config}))
    for name in ("run.yaml", "config.yaml"):
        cli = LightningCLI(
            Tabular,
            args=["validate", "-c", name],
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
        )
        rate = cli.trainer.callback_metrics["reliability/both/population_error_rate"]
        assert rate == pytest.approx(RATE, abs=0.008)
