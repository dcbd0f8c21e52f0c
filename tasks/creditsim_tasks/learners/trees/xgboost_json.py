"""The boosting kernel's trees in XGBoost's JSON format, which `score --save-trees` writes.

A validator can then load and check them in the library itself.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from creditsim_tasks.learners.trees.boosting_kernel import BoostedTree

_NO_PARENT = 2**31 - 1
_FORMAT_VERSION = (3, 0, 0)


def model_json(
    trees: Sequence[BoostedTree],
    starting_log_odds: float,
    features: int,
    columns: Sequence[str],
    feature_names: Sequence[str],
) -> str:
    model = {
        "gbtree_model_param": {"num_parallel_tree": "1", "num_trees": str(len(trees))},
        "iteration_indptr": list(range(len(trees) + 1)),
        "tree_info": [0] * len(trees),
        "trees": [_tree(number, tree, features) for number, tree in enumerate(trees)],
    }
    learner = {
        "attributes": {"columns": json.dumps(columns)},
        "feature_names": list(feature_names),
        "feature_types": [],
        "gradient_booster": {"name": "gbtree", "model": model},
        "learner_model_param": {
            "base_score": f"{1 / (1 + math.exp(-starting_log_odds)):.9E}",
            "boost_from_average": "1",
            "num_class": "0",
            "num_feature": str(features),
            "num_target": "1",
        },
        "objective": {"name": "binary:logistic", "reg_loss_param": {"scale_pos_weight": "1"}},
    }
    whole = {"learner": learner, "version": _FORMAT_VERSION}
    # XGBoost does not decode the escapes of letters beyond ASCII.
    return json.dumps(whole, allow_nan=False, ensure_ascii=False)


def _tree(number: int, boosted: BoostedTree, features: int) -> dict[str, Any]:
    tree = boosted.tree
    nodes = np.arange(len(tree.left))
    left = tree.left.astype(np.int64)
    is_split = left != nodes
    parents = np.full(len(nodes), _NO_PARENT)
    parents[left[is_split]] = parents[left[is_split] + 1] = nodes[is_split]
    arrays = {
        "left_children": np.where(is_split, left, -1),
        "right_children": np.where(is_split, left + 1, -1),
        "parents": parents,
        "split_indices": tree.feature,
        # Single precision rounds a threshold up to the first value that goes right.
        "split_conditions": np.where(is_split, tree.threshold, tree.value).astype(np.float32),
        "split_type": np.zeros_like(nodes),
        "default_left": (tree.missing_left & is_split).astype(int),
        "base_weights": tree.value,
        "loss_changes": boosted.gain,
        "sum_hessian": boosted.hessian,
    }
    sizes = {
        "num_deleted": 0,
        "num_feature": features,
        "num_nodes": len(nodes),
        "size_leaf_vector": 1,
    }
    return {
        "id": number,
        "tree_param": {name: str(size) for name, size in sizes.items()},
        **{name: values.tolist() for name, values in arrays.items()},
        **{f"categories{part}": [] for part in ("", "_nodes", "_segments", "_sizes")},
    }
