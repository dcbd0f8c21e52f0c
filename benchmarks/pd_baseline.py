"""The script that an analyst writes today: scikit-learn and XGBoost under joblib.

Usage: pd_baseline.py FOLDER. It reads `spec.json` and `splits.npz` there, and writes `auc.json`.
"""

import json
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier


def classifier(name: str, settings: dict[str, Any], seed: int) -> Any:
    settings = {**settings, "random_state": seed}
    grid = settings.pop("tune", None)
    model: Any
    match name:
        case "logit":
            model = LogisticRegression(max_iter=1000, **settings)
        case "lasso":
            model = LogisticRegression(l1_ratio=1, solver="liblinear", **settings)
        case "cart":
            model = DecisionTreeClassifier(**settings)
        case "random_forest":
            model = RandomForestClassifier(n_jobs=1, **settings)
        case "xgboost":
            model = XGBClassifier(n_jobs=1, **settings)
        case _:
            model = MLPClassifier(max_iter=settings.pop("epochs"), **settings)
    return GridSearchCV(model, grid, scoring="roc_auc", cv=5) if grid else model


def replicate(x: Any, y: Any, test: Any, models: dict[str, Any], seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    scaler = StandardScaler()
    x_train = scaler.fit_transform(x[~test])
    x_test = scaler.transform(x[test])
    auc = {}
    for name, settings in models.items():
        fitted = classifier(name, settings, seed).fit(x_train, y[~test])
        auc[name] = roc_auc_score(y[test], fitted.predict_proba(x_test)[:, 1])
    return auc


def read_loans(path: str) -> Any:
    if not zipfile.is_zipfile(path):
        return pd.read_csv(path)
    with zipfile.ZipFile(path) as archive:
        return pd.read_csv(archive.open(archive.namelist()[0]))


def main(folder: Path) -> None:
    spec = json.loads((folder / "spec.json").read_text())
    data = spec["data"]
    loans = read_loans(data["path"]).drop(columns=data["drop"])
    y = loans.pop(data["target"]).to_numpy()
    x = loans.to_numpy(dtype=float)
    results = Parallel(n_jobs=-1)(
        delayed(replicate)(x, y, test, spec["models"], seed)
        for seed, test in enumerate(np.load(folder / "splits.npz")["is_test"])
    )
    (folder / "auc.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
