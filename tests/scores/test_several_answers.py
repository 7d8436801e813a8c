import math

import pytest
import torch
from scipy import stats

from lightning_reliability import Gaussian, TopK, evaluate, failure_probability


def search(x):
    """Two documents move with a value each, and three stand at 1, 0 and -9."""
    return torch.cat([3 - x, torch.tensor([1.0, 0, -9]).expand(len(x), 3)], 1)


FORMS = {
    "mask": torch.tensor([[True, True, False, False, False]]),
    "grades": torch.tensor([[2.0, 1, 0, 0, 0]]),
    "indices": torch.tensor([[1, 0]]),
    "padded": torch.tensor([[0, 1, -1, -100, -1]]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("k", "distance"), [(1, 2), (2, 3)])
def test_it_fails_when_every_relevant_answer_has_dropped_out(form, k, distance):
    x = torch.zeros(12, 2)
    targets = FORMS[form].expand(12, -1)
    found = failure_probability(search, x, targets, noise=Gaussian(1.0), score=TopK(k))
    assert found.log10_p.mean() == pytest.approx(
        2 * stats.norm.logsf(distance) / math.log(10), abs=0.15
    )


def test_the_score_agrees_with_sorting():
    generator = torch.Generator().manual_seed(0)
    outputs = torch.randn(500, 8, generator=generator)
    relevant = torch.rand(500, 8, generator=generator) < 0.4
    relevant[:, 0] = True
    for k in (1, 3, 7):
        score = TopK(k).laid_out(outputs, relevant)
        fails = score(outputs, score.check_targets(outputs, relevant)).amax(1) >= 0
        assert fails.equal(~relevant.gather(1, outputs.topk(k).indices).any(1))


def test_a_query_without_a_relevant_answer_is_left_out():
    relevant = FORMS["mask"].repeat(600, 1)
    relevant[:100] = False
    relevant[500:, 1] = False
    x = torch.randn(600, 2, generator=torch.Generator().manual_seed(0)) / 100
    x[500:, 1] = 100
    result = evaluate(search, (x, relevant), Gaussian(2.0), score=TopK(1), num_inputs=4)
    one = stats.norm.sf(1)
    assert result.figures()["population_error_rate"] == pytest.approx(
        0.8 * one**2 + 0.2 * one, abs=0.01
    )
    assert "100 have no label" in result.history.summaries.popitem()[1].description["Data"]


def test_an_index_beyond_the_documents_is_refused():
    with pytest.raises(ValueError, match="label 7, but the model has 5"):
        failure_probability(
            search, torch.zeros(1, 2), torch.tensor([[0, 7]]), noise=Gaussian(1.0), score=TopK(1)
        )
