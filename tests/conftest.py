import functools
import gc
import os

import pytest
import torch
from hypothesis import settings

# The libraries make millions of objects, which the collector would walk again and again. This file
# imports the package only inside fixtures, so that the process that starts the workers need not.
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

# The tests run in parallel, and their small tensors gain nothing from more threads.
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg")
torch.set_num_threads(1)

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
needs_mps = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")
REAL_GPUS = [
    pytest.param("cuda", marks=[needs_cuda, pytest.mark.gpu]),
    pytest.param("mps", marks=[needs_mps, pytest.mark.gpu]),
]


def pytest_collection_finish():
    from lightning.fabric.utilities import registry

    # Every new Trainer would read the metadata of all installed packages again.
    registry.entry_points = functools.cache(registry.entry_points)
    # The libraries' objects stay, so the collector need not walk them at all.
    gc.freeze()


@pytest.fixture(params=["cpu", REAL_GPUS[0]])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["stand-in cuda", "stand-in mps", *REAL_GPUS])
def gpu(request):
    from lightning_reliability.noise import poisson
    from stand_in import stand_in

    if request.param in ("cuda", "mps"):
        yield torch.device(request.param)
        return
    # A table that was cached under an earlier stand-in is on no device that this one knows.
    poisson._table.cache_clear()
    with stand_in(request.param.split()[1]) as device:
        yield device


@pytest.fixture(params=["rows wait in memory", "rows pass"])
def passing_or_waiting(request, monkeypatch):
    """Small rows beyond the survey all fit in memory, unless that is made smaller."""
    if request.param == "rows pass":
        monkeypatch.setattr("lightning_reliability.engine.stream.MOST_BYTES", 2**19)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test gets an empty working folder and the same global seed."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
