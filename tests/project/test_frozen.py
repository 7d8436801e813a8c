import json

import pytest

import frozen


@pytest.mark.parametrize("name", frozen.SETUPS)
def test_seeded_results_are_the_stored_ones(name):
    stored = json.loads(frozen.FILE.read_text())
    if frozen.arithmetic() != stored["arithmetic"]:
        pytest.skip("the results were stored on a machine that rounds otherwise")
    assert frozen.numbers(name) == pytest.approx(stored[name], rel=1e-5, abs=0, nan_ok=True)
