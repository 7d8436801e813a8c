"""What the dry run has shown outlasts later ones."""

import torch

import lightning_reliability as lr
from evaluating import UNIT, batches, opaque
from stepping import Net, rows_at


def test_a_model_that_borrows_gradients_on_two_loaders_still_names_its_rule():
    loaders = [batches(*rows_at(2 + 4 * torch.rand(20))) for _ in range(2)]
    options = {"num_inputs": 2, "budget": 4000, "progress_bar": False}
    both = lr.compare(Net(), opaque(Net()), loaders, UNIT, **options)
    assert "Failure: another class than the target wins." in both.candidate.describe()
