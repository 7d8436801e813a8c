"""W&B offline and MLflow on local files, with their real clients."""

from pathlib import Path
from typing import ClassVar

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from lightning.pytorch.loggers import MLFlowLogger, TensorBoardLogger, WandbLogger

import lightning_reliability as lr
from training import events, fit, monitor


def sweep(make_logger, finish):
    """Two runs in one folder. Only the second lets pictures of its inputs out."""
    runs = []
    for count in (4, 5):
        logger = make_logger()
        watcher = monitor(num_inputs=count, save_counterexamples=count == 5)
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


def test_mlflow_gets_keys_that_it_accepts(monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    logger = MLFlowLogger(tracking_uri="file:runs")
    noises = {"σ": lr.Gaussian(0.2), "τ": lr.Gaussian(0.3)}
    run = fit(monitor(noises, prefix="val/", estimator="fosm"), logger=logger, max_epochs=1)
    logged = logger.experiment.get_run(logger.run_id).data.metrics
    assert logged["val/tau/mean_log10_p"] == pytest.approx(
        run.callback_metrics["val//τ/mean_log10_p"]
    )
    assert "val/sigma/mean_log10_p" in logged


def test_the_layout_names_the_tags_of_a_logger_with_a_prefix():
    logger = TensorBoardLogger(".", prefix="run")
    fit(monitor(), logger=logger, max_epochs=1)
    (file,) = Path(logger.log_dir).glob("events.*")
    assert "run-reliability/q25_log10_p" in events(logger).Tags()["scalars"]
    assert file.read_bytes().count(b"run-reliability/q25_log10_p") == 2


class Renaming(MemoryFileSystem):
    """As sftp, ftp and smb: it can rename a file, and cannot copy one."""

    protocol = "renaming"
    store: ClassVar[dict] = {}
    pseudo_dirs: ClassVar[list] = [""]

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("renaming://"))

    def cp_file(self, *_):
        raise NotImplementedError

    def mv(self, old, new):
        self.store[new] = self.store.pop(old)


@pytest.mark.parametrize(
    "folder", ["renaming://runs", "memory://runs", "filecache::memory://cached"]
)
def test_histories_on_other_file_systems(folder):
    fsspec.register_implementation("renaming", Renaming, clobber=True)
    history = lr.History.load(Path(__file__).parents[1] / "stored" / "history_v2.csv")
    for version in (history, history.select(epoch=1)):
        version.save(f"{folder}/reliability.csv")
    assert lr.History.load(f"{folder}/reliability.csv") == history.select(epoch=1)
    assert lr.History.load(f"{folder}/reliability.1.csv") == history
