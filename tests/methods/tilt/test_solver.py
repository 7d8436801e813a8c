"""A tilt's rate is that of the boundary, however far from it the solver stops."""

import pytest
import torch

from lightning_reliability.methods.tilt.solver import adjusted_strength, first_strength, solve_tilt
from lightning_reliability.noise.base import AffineMap
from lightning_reliability.noise.tilts.box import BoxTilts
from lightning_reliability.noise.tilts.shifts import Shifts
from lightning_reliability.tensors.normal import unit

ROWS = 50
DIM = 200
IDENTITY = AffineMap(torch.zeros(ROWS, 1, DIM), torch.ones(ROWS, 1, DIM))
DIRECTION = unit(torch.randn(ROWS, 1, DIM, generator=torch.Generator().manual_seed(0)))
FAR = torch.full((ROWS, 1), 20.0)


def exact_rate(family, boundary):
    """Return the largest strength·boundary - ψ on a fine grid, which is Cramér's rate."""
    strengths = torch.linspace(0, 20, 201)
    log_mgf = family.moments(strengths[:, None] * DIRECTION).log_mgf.sum(-1)
    return (strengths * boundary - log_mgf).amax(1, keepdim=True)


@pytest.mark.parametrize("family", [Shifts(IDENTITY), BoxTilts(IDENTITY)], ids=["normal", "box"])
@pytest.mark.parametrize("old_boundary_ahead", [None, -0.5, 0.5])
def test_the_rate_is_cramers_from_any_guess(family, old_boundary_ahead):
    boundary = torch.linspace(-1, 4, ROWS)[:, None]
    strength = first_strength(family, DIRECTION, boundary, FAR)
    if old_boundary_ahead is not None:
        old = solve_tilt(
            family, DIRECTION, boundary + old_boundary_ahead, strength, FAR, roughly=False
        )
        strength = adjusted_strength(family, old, boundary, FAR)
    tilt = solve_tilt(family, DIRECTION, boundary, strength, FAR, roughly=True)
    torch.testing.assert_close(tilt.rate, exact_rate(family, boundary), atol=0.05, rtol=0)
