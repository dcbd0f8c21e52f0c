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
  logit: {}
  lasso: {}
  cart: {}
  random_forest: {max_features: 0.2, min_samples_leaf: 10}
  xgboost: {backend: kernel}
  deep_net: {backend: kernel}
studies:
  partitions: {replicates: 15, resampling: folds}
capital:
  asset_class: other_retail
  lgd: 0.45
