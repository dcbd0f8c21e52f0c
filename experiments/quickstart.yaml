# Seven PD models on three repeats of five folds of a small synthetic bank, in about a minute.
# On your own file: --set data.path=loans.csv --set data.target=default
name: quickstart
task: pd_models
seed: 1
data:
  synthetic: bank
  rows: 20000
models:
  scorecard: {}  # The first model is the baseline.
  logit: {solver: fast, scaling: quantile, tune: {C: [0.001, 0.01, 0.1, 1]}}
  lasso: {solver: fast, scaling: quantile, tune: {C: [0.01, 0.03, 0.1, 0.3, 1]}}
  cart: {min_samples_leaf: 200}
  random_forest: {max_features: 0.2, min_samples_leaf: 10, n_estimators: 40, calibrate: sigmoid}
  xgboost: {backend: kernel, learning_rate: 0.2, reg_lambda: 15, min_child_weight: 0.5,
    gamma: 0.1, colsample_bytree: 0.8, colsample_bylevel: 0.5, max_bin: 64,
    tune: {max_depth: [3, 7], n_estimators: [10, 20, 35, 60, 100, 160]}}
  deep_net: {backend: kernel, scaling: quantile, hidden_layer_sizes: [128, 64],
    learning_rate_init: 0.003, alpha: 0.3}
folds: 3  # Each fit tunes and calibrates on folds of its own training rows.
tuning_metric: log_loss  # Unlike the AUC, it also asks for PDs of the right size.
studies:
  partitions: {replicates: 15, resampling: folds}
capital:
  asset_class: other_retail
  lgd: 0.45
