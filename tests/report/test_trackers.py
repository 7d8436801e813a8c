"""W&B offline and MLflow on local files, with their real clients."""

from pathlib import Path

import pytest
from lightning.pytorch.loggers import MLFlowLogger, WandbLogger

import lightning_reliability as lr
from training import fit, monitor


def sweep(make_logger, finish):
    """Two runs in one folder. Only the second lets pictures of its inputs out."""
    runs = []
    for count in (4, 5):
        logger, watcher = make_logger(), monitor(num_inputs=count, save_counterexamples=count == 5)
        fit(watcher, logger=logger)
        assert (
            lr.History.load(f"{logger.save_dir}/{logger.name}/{logger.version}/reliability.csv")
            == watcher.history
        )
        runs.append((finish(logger), watcher))
    assert not list(Path().rglob("reliability.1.csv"))
    for (folder, watcher), private in zip(runs, (True, False), strict=True):
        assert lr.History.load(folder / "reliability.csv") == watcher.history
        pictures = [str(path.relative_to(folder)) for path in folder.rglob("*.png")]
        assert sum("curve" in name for name in pictures) == 2
        assert sum("weakest" in name for name in pictures) == (0 if private else 2)


def test_wandb(monkeypatch, tmp_path):
    for name in ("CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")

    def finish(logger):
        folder = Path(logger.experiment.dir)
        logger.experiment.finish()
        return folder

    sweep(lambda: WandbLogger(offline=True, save_dir=tmp_path / "sweep"), finish)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mlflow(monkeypatch, tmp_path):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")

    def finish(logger):
        return Path(logger.save_dir, logger.name, logger.version, "artifacts")

    sweep(lambda: MLFlowLogger(tracking_uri=f"file:{tmp_path}/sweep"), finish)
