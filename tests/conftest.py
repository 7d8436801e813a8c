import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

# The tests run in parallel, and their small tensors gain nothing from more threads.
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg")
torch.set_num_threads(1)

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test gets an empty working folder and the same global seed."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
