"""The analyst's script for the synthetic portfolios: scikit-learn under joblib.

Usage: joint_baseline.py FOLDER. It reads the `.npz` portfolios there, and writes `auc.json`.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import betabinom
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostClassifier, RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler


def tuned(model: Any, **grid: list[int]) -> Any:
    search = GridSearchCV(model, grid, scoring="neg_brier_score", cv=3)
    return CalibratedClassifierCV(search, method="isotonic", cv=3)


def portfolio(path: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    data = np.load(path)
    scaler = StandardScaler()
    x = scaler.fit_transform(data["x"])
    y = data["y"]
    x_test = scaler.transform(data["x_test"])
    y_test = data["y_test"]
    forest = RandomForestClassifier(100, min_samples_leaf=5, random_state=0)
    models = {
        "logit": LogisticRegression(max_iter=1000),
        "mlp": MLPClassifier([16], random_state=0),
        "random_forest": tuned(forest, max_depth=[3, 5, 8]),
        "adaboost": tuned(AdaBoostClassifier(random_state=0), n_estimators=[25, 50, 100]),
        "knn": tuned(KNeighborsClassifier(), n_neighbors=[5, 15, 45]),
    }
    results = {}
    for name, model in models.items():
        pd = model.fit(x, y).predict_proba(x_test)[:, 1]
        fpr, tpr, thresholds = roc_curve(y, model.predict_proba(x)[:, 1])
        p = pd.mean()
        size = pd.mean() * (1 - pd.mean()) / pd.var() - 1
        law = betabinom.pmf(np.arange(len(pd) + 1), len(pd), p * size, (1 - p) * size)
        results[name] = {
            "auc": roc_auc_score(y_test, pd),
            "recall": np.mean(pd[y_test] >= thresholds[np.argmax(tpr - fpr)]),
            "var": law.cumsum().searchsorted([0.9, 0.95, 0.99]).tolist(),
        }
    return results


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = Parallel(n_jobs=-1)(delayed(portfolio)(path) for path in sorted(folder.glob("*.npz")))
    auc = [{name: result["auc"] for name, result in one.items()} for one in found]
    (folder / "auc.json").write_text(json.dumps(auc))
