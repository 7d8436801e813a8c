"""A scikit-learn pipeline on a data frame, under errors of measurement and of record."""

import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder

from lightning_reliability import CategorySwap, Columns, Gaussian, Missing, evaluate

# Each noise is in its column's own units.
NOISE = Columns(
    {
        "bmi": Gaussian(0.5),
        "bp": Gaussian(5.0),
        "s5": Missing(0.05),
        "sex": CategorySwap(0.01),
    }
)


def patients() -> tuple[pd.DataFrame, pd.Series]:
    """Return the diabetes study of Efron and others, and whether each case progressed fast."""
    frame, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    frame = frame.astype({"age": int}).assign(sex=frame["sex"].map({1: "first", 2: "second"}))
    return frame, (progression > progression.median()).map({True: "fast", False: "slow"})


def fitted_pipeline() -> tuple[Pipeline, pd.DataFrame, pd.Series]:
    """Return a pipeline, with the rows and the labels that it has not seen."""
    frame, test_frame, labels, test_labels = train_test_split(
        *patients(), test_size=0.4, random_state=0
    )
    columns = make_column_transformer((OneHotEncoder(), ["sex"]), remainder="passthrough")
    trees = HistGradientBoostingClassifier(max_iter=50, max_depth=3)
    return make_pipeline(columns, trees).fit(frame, labels), test_frame, test_labels


def main() -> None:
    pipeline, frame, labels = fitted_pipeline()
    result = evaluate(pipeline, (frame, labels), NOISE)
    print(result)

    shares = pd.Series(result.importance().tolist(), frame.columns)
    print(f"\nEach column's share in the failures:\n{shares[shares > 0].round(2).to_string()}")

    weakest = result.latest().weakest
    row = int(weakest.estimate.found.nonzero()[0])
    both = pd.concat([weakest.inputs.iloc[[row]], weakest.estimate[row].counterexamples])
    print("\nA weak row, and a noisy copy of it that the pipeline gets wrong:")
    print(both.to_string(index=False))
    print(f"\nThe report is in {result.report('table.html')}.")


if __name__ == "__main__":
    main()
