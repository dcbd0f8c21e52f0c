"""The quickest libraries for each model, for `peers.py`. It needs no creditsim.

Usage: peers_baseline.py BOOK.npz SETTINGS. It prints each one's time and AUC as JSON.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from lightgbm import LGBMClassifier
from scipy.sparse import csr_matrix
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler

Fit = Callable[[Any, Any, Any], Any]
"""From the training rows, their outcomes and the test rows to PDs."""

LONG_SECONDS = 1.5
SPARSE_BELOW = 0.25


def plain(model: Any, train: Any, known: Any, test: Any) -> Any:
    model.fit(train, known)
    return (
        model.predict_proba(test)[:, 1] if hasattr(model, "predict_proba") else model.predict(test)
    )


def scaled(fit: Fit, form: Callable[[Any], Any], train: Any, known: Any, test: Any) -> Any:
    train, test = form(train), form(test)
    scaler = StandardScaler(with_mean=isinstance(train, np.ndarray))
    return fit(scaler.fit_transform(train), known, scaler.transform(test))


def one_dal_boosting(settings: dict[str, Any], train: Any, known: Any, test: Any) -> Any:
    daal = import_module("daal4py")
    trainer = daal.gbt_classification_training(
        2,
        fptype="float",
        maxIterations=settings["n_estimators"],
        maxTreeDepth=settings["max_depth"],
        shrinkage=settings["learning_rate"],
    )
    model = trainer.compute(np.ascontiguousarray(train), known[:, None].astype(np.float32)).model
    reader = daal.gbt_classification_prediction(
        2, fptype="float", resultsToEvaluate="computeClassProbabilities"
    )
    return reader.compute(np.ascontiguousarray(test), model).probabilities[:, 1]


def network(settings: dict[str, Any], halved: bool, train: Any, known: Any, test: Any) -> Any:
    torch.manual_seed(0)
    sizes = [train.shape[1], *settings["hidden_layer_sizes"]]
    hidden = (
        one
        for at in range(len(sizes) - 1)
        for one in (torch.nn.Linear(*sizes[at : at + 2]), torch.nn.ReLU())
    )
    layers = torch.nn.Sequential(*hidden, torch.nn.Linear(sizes[-1], 1))
    # As scikit-learn and creditsim start. After so few epochs, the start decides much of the AUC.
    for layer in layers[::2].children():
        torch.nn.init.xavier_uniform_(layer.get_parameter("weight"))
    optimiser = torch.optim.Adam(layers.parameters(), fused=True)
    rows, outcomes = torch.tensor(train).contiguous(), torch.tensor(known, dtype=torch.float32)
    for _ in range(settings["epochs"]):
        for batch in torch.split(torch.randperm(len(rows)), settings["batch_size"]):
            optimiser.zero_grad()
            with torch.autocast("cpu", torch.bfloat16, enabled=halved):
                log_odds = layers(rows[batch])[:, 0].float()
            loss: Any = torch.nn.functional.binary_cross_entropy_with_logits(
                log_odds, outcomes[batch]
            )
            loss.backward()
            optimiser.step()
    with torch.no_grad():
        return layers(torch.tensor(test))[:, 0].numpy()


def peers(settings: dict[str, Any], train: Any) -> Iterator[tuple[str, str, Fit]]:
    is_sparse = np.mean(train != 0) < SPARSE_BELOW
    forms: dict[str, Any] = {
        "float32": np.asarray,
        "float64": partial(np.asarray, dtype=np.float64),
    }
    forms |= {"sparse": partial(csr_matrix, dtype=np.float64)} if is_sparse else {}
    lasso = import_module("glum").GeneralizedLinearRegressor(
        family="binomial", l1_ratio=1, alpha=1 / settings["lasso"]["C"] / len(train)
    )
    for form in ["sparse"] if is_sparse else forms:
        for solver in ("lbfgs", "newton-cholesky"):
            logit = partial(plain, LogisticRegression(solver=solver, max_iter=1000))
            yield "logit", f"scikit-learn's {solver}, {form}", partial(scaled, logit, forms[form])
        yield "lasso", f"glum, {form}", partial(scaled, partial(plain, lasso), forms[form])
    quiet: dict[str, Any] = {"n_jobs": 1, "verbose": -1, "force_row_wise": True}
    tree = settings["cart"]
    one_tree = LGBMClassifier(
        n_estimators=1,
        max_depth=tree["max_depth"],
        num_leaves=2 ** tree["max_depth"],
        min_child_samples=tree["min_samples_leaf"],
        **quiet,
    )
    yield "cart", "LightGBM", partial(plain, one_tree)
    intel = partial(import_module("sklearnex.ensemble").RandomForestClassifier, n_jobs=1)
    yield "cart", "intelex", partial(plain, intel(1, bootstrap=False, max_features=None, **tree))
    yield "random_forest", "intelex", partial(plain, intel(**settings["random_forest"]))
    if is_sparse:
        forest = RandomForestClassifier(**settings["random_forest"])
        yield "random_forest", "scikit-learn", partial(plain, forest)
    yield "xgboost", "LightGBM", partial(plain, LGBMClassifier(**settings["xgboost"], **quiet))
    yield "xgboost", "oneDAL", partial(one_dal_boosting, settings["xgboost"])
    has_bfloat16 = torch.backends.cpu.get_cpu_capability() == "AVX512"
    for halved in {False, has_bfloat16}:
        fit = partial(network, settings["deep_net"], halved)
        yield "deep_net", f"PyTorch{', bfloat16' * halved}", partial(scaled, fit, np.asarray)


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    import_module("daal4py").daalinit(1)
    train, known, test, later = map(np.load(sys.argv[1]).get, ("train", "known", "test", "later"))
    found: dict[str, list[dict[str, Any]]] = {}
    for learner, peer, fit in peers(json.loads(sys.argv[2]), train):
        times: list[float] = []
        while len(times) < 3 and min(times, default=0) < LONG_SECONDS:
            started = time.process_time()
            pd = fit(train, known.astype(int), test)
            times.append(time.process_time() - started)
        result = {"peer": peer, "seconds": min(times), "auc": roc_auc_score(later, pd)}
        found.setdefault(learner, []).append(result)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
