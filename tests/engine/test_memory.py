"""A batch size that memory has forced on one chunk of the survey is kept for the next."""

import pytest
import torch

from evaluating import batches, evaluated
from stepping import Net, rows_at

MOST_ROWS = 120


@pytest.mark.filterwarnings("ignore:.*negative reading")
def test_a_chunk_that_raises_in_its_clean_passes_keeps_the_size_that_fitted():
    x, y = rows_at(torch.full((2000,), 5.0))
    x[::100, 0] = -100
    x[:100, 0] = 0
    refused = []

    def cramped(rows):
        if len(rows) > MOST_ROWS:
            refused.append(len(rows))
            raise torch.OutOfMemoryError("out of memory")
        if (rows[:, 0] < -50).any():
            raise ValueError("negative reading")
        return Net()(rows)

    # This budget pays for one round, so that the chunks are visited only once.
    evaluated(batches(x, y, size=100), cramped, batch_size=512, budget=6000)
    assert refused
    assert refused == sorted(set(refused), reverse=True)
