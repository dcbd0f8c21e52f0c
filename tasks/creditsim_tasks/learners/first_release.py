"""The settings that each learner had in the first release.

`Learner.key_settings` always puts these in a unit's key, and a later setting only where it differs
from its default. Never edit this: a change would give every stored unit of that learner a new key.
"""

FIRST_RELEASED = {
    "logit": "C max_iter tol",
    "lasso": "C max_iter tol",
    "cart": "criterion max_depth min_samples_split min_samples_leaf max_features",
    "random_forest": (
        "criterion max_depth min_samples_split min_samples_leaf max_features n_estimators bootstrap"
    ),
    "xgboost": (
        "n_estimators learning_rate subsample colsample_bytree colsample_bynode reg_alpha "
        "scale_pos_weight device max_depth max_leaves grow_policy min_child_weight "
        "max_delta_step gamma reg_lambda colsample_bylevel max_bin sparse"
    ),
    "lightgbm": (
        "n_estimators learning_rate subsample colsample_bytree colsample_bynode reg_alpha "
        "scale_pos_weight num_leaves max_depth min_child_samples min_child_weight "
        "min_split_gain reg_lambda subsample_freq max_bin"
    ),
    "deep_net": (
        "device hidden_layer_sizes activation solver learning_rate_init alpha batch_size "
        "epochs early_stopping validation_fraction n_iter_no_change"
    ),
    "adaboost": "n_estimators learning_rate max_depth",
    "knn": "n_neighbors",
    "mlp": "hidden_layer_sizes learning_rate_init alpha batch_size max_iter tol n_iter_no_change",
    "estimator": "estimator arguments",
    "column": "column",
}
