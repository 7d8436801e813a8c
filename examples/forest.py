"""A model without gradients: a scikit-learn forest, whose votes tie, under sensor noise."""

from sklearn.datasets import load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from lightning_reliability import Auto, Gaussian, failure_probability


def main() -> None:
    x, x_test, y, y_test = train_test_split(
        *load_wine(return_X_y=True, as_frame=True), random_state=0
    )
    forest = RandomForestClassifier(random_state=0).fit(x, y)

    estimate = failure_probability(
        forest,
        x_test[:8],
        y_test[:8],
        noise=Gaussian(0.2 * x.std()),  # A fifth of each column's own spread.
        estimator=Auto(max_calls=20_000),
        p_min=1e-12,
    )
    print(estimate)


if __name__ == "__main__":
    main()
