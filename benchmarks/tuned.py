"""The first 20,000 rows, six partitions, and a 5-fold grid search inside each."""

from pd_race import FIXED, race

GRIDS = {
    "lasso": {"C": [0.003, 0.01, 0.03, 0.1]},
    "cart": {"max_depth": [3, 5, 7, 9]},
    "random_forest": {"max_depth": [8, 12, 16], "n_estimators": [50, 100, 200]},
    "xgboost": {"max_depth": [3, 4, 5], "n_estimators": [50, 100, 200]},
}

if __name__ == "__main__":
    models = {name: {**FIXED[name], "tune": GRIDS.get(name, {})} for name in FIXED}
    race(__doc__, models, replicates=6, rows=20_000, required=14)
