"""LightGBM on a frame with categories and gaps, against a plain loop."""

import lightgbm
import numpy as np
import pandas as pd
import pytest

import lightning_reliability as lr

ROUNDS = 200
NOISE = lr.Columns({"size": lr.Gaussian(0.3), "age": lr.Missing(0.1), "town": lr.CategorySwap(0.1)})


def houses():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(1200, 2)), columns=["size", "age"])
    frame["town"] = pd.Categorical(random.choice(["north", "south", "east"], len(frame)))
    prices = frame["size"] - frame["age"] + (frame["town"] == "north")
    frame.loc[::9, "age"] = np.nan
    return frame, prices


def noisy_copies(frame):
    random = np.random.default_rng(1)
    copies = pd.concat([frame] * ROUNDS, ignore_index=True)
    count = len(copies)
    codes = copies["town"].cat.codes + random.integers(1, 3, count) * (random.random(count) < 0.1)
    return copies.assign(
        size=copies["size"] + random.normal(0, 0.3, count),
        age=copies["age"].mask(random.random(count) < 0.1),
        town=pd.Categorical.from_codes(codes % 3, dtype=frame["town"].dtype),
    )


@pytest.mark.parametrize("classifies", [True, False])
def test_lightgbm_agrees_with_a_plain_loop(classifies):
    frame, prices = houses()
    labels = (
        pd.cut(prices, [-99, -1, 1, 99], labels=["low", "mid", "high"]) if classifies else prices
    )
    kind = lightgbm.LGBMClassifier if classifies else lightgbm.LGBMRegressor
    model = kind(n_estimators=40, n_jobs=1, verbose=-1).fit(frame[300:], labels[300:])
    frame = frame[:300]
    labels = labels[:300]

    predicted = model.predict(noisy_copies(frame)).reshape(ROUNDS, -1)
    truth = np.asarray(labels)
    is_wrong = predicted != truth if classifies else abs(predicted - truth) >= 0.7
    score = None if classifies else lr.Tolerance(0.7)
    result = lr.evaluate(model, (frame, labels), NOISE, score=score, progress_bar=False)

    assert result.rows()["measured"].all()
    assert result.figures()["population_error_rate"] == pytest.approx(is_wrong.mean(), abs=0.006)
    for record in result.weakest()[:5]:
        assert 10**record.log10_p == pytest.approx(is_wrong[:, record.index].mean(), abs=0.15)
