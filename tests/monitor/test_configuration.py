"""Everything that needs no function can be set from Hydra and from `LightningCLI`."""

import hydra
import pytest
import yaml
from lightning.pytorch.cli import LightningCLI
from omegaconf import OmegaConf
from torch.utils.data import DataLoader

from training import KEY, Module, Steps, dataset, loader, monitor, trainer


class Named(Module):
    def __init__(self):
        super().__init__()

    def validation_step(self, batch):
        pass

    def val_dataloader(self):
        return DataLoader([{"scan": x, "answer": y} for x, y in dataset()], 16)


def settings(make):
    """Return the arguments of five monitors, and those that they share. `make` writes a class."""
    uniform = make(
        "Uniform", radius=[0.3], bounds=[0, 1], boundary="clip", normalization=[[0.0], [1.0]]
    )
    others = [
        make("Gaussian", std=0.2),
        make("Laplace", scale=0.1),
        make("UniformBall", radius=1.0),
    ]
    common = {"num_inputs": 3, "forward": "network", "unpack": ["scan", "answer"], "survey": 20}
    return [
        {
            "noise": {"a": uniform, "b": others[0]},
            "budget": 9000,
            "score": make("TopK", k=1),
            "prefix": "one",
        },
        {
            "noise": others,
            "budget": None,
            "estimator": make("Auto", max_calls=500),
            "prefix": "two",
        },
        {
            "noise": uniform,
            "budget": 0.5,
            "score": make("MultiLabel"),
            "reference": "prediction",
            "prefix": "three",
        },
        {
            "noise": others[0],
            "perturb_at": "network.1",
            "save_counterexamples": True,
            "prefix": "four",
        },
        {
            "noise": others[0],
            "score": make("PixelError", fraction=0.3),
            "reference": "prediction",
            "estimator": "monte-carlo",
            "prefix": "five",
        },
    ], common


KEYS = [
    "one/a",
    "one/b",
    "two/gaussian_0.2",
    "two/laplace_0.1",
    "two/uniform_ball_1",
    "three",
    "four",
    "five",
]


@pytest.mark.parametrize("convert", ["none", "partial", "all"])
def test_hydra(convert):
    def make(name, **arguments):
        return {"_target_": f"lightning_reliability.{name}", **arguments}

    of_each_monitor, common = settings(make)
    configs = (
        OmegaConf.create(make("ReliabilityMonitor", **options, **common))
        for options in of_each_monitor
    )
    monitors = [hydra.utils.instantiate(config, _convert_=convert) for config in configs]
    (logged,) = trainer(*monitors).validate(Named(), verbose=False)
    assert all(logged[f"{key}/mean_log10_p"] <= 0 for key in KEYS)


@pytest.mark.filterwarnings("ignore:LightningCLI's args")
def test_lightning_cli_also_from_the_file_that_it_saves(tmp_path):
    def make(name, **arguments):
        return {"class_path": f"lightning_reliability.{name}", "init_args": arguments}

    of_each_monitor, common = settings(make)
    callbacks = [make("ReliabilityMonitor", **options, **common) for options in of_each_monitor]
    config = {"trainer": {"accelerator": "cpu", "logger": False, "callbacks": callbacks}}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    results = []
    for name in ("run.yaml", "config.yaml"):
        cli = LightningCLI(
            Named,
            args=["validate", "-c", name],
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
        )
        results.append([cli.trainer.callback_metrics[f"{key}/mean_log10_p"] for key in KEYS])
    assert results[0] == results[1]


def test_a_function_by_its_import_path():
    module = Module()

    def mean_with(forward):
        return trainer(monitor(forward=forward)).validate(module, loader(), verbose=False)[0][KEY]

    assert mean_with("training.Steps.forward") == mean_with(Steps.forward)
