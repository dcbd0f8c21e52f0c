# Alonso and Carbó (2021) in full: partitions, reliability, loans, features and balancing. A long run.
# As shipped it runs on the synthetic bank. On your own file:
#   --set data.path=loans.csv --set data.target=default --set 'data.drop=[ID]'
# A file with fewer than 65,000 loans or 350 features also needs its own levels, such as
#   --set 'studies.sample_size.rows=[1000, 5000, all]' --set studies.features=null
name: alonso_carbo
task: pd_models
seed: 1
data: {synthetic: bank}

# The paper tunes by 5-fold cross-validation, and does not publish its grids or its choices.
# These are searched once in each cell; --set tuning=nested searches in every run.
tuning: once
models:
  logit: {}
  lasso: {tune: {C: [0.003, 0.01, 0.03, 0.1, 0.3]}}
  cart: {tune: {max_depth: [3, 5, 7, 9]}}
  random_forest: {max_features: 0.1, min_samples_leaf: 10, tune: {max_depth: [8, 12, 16]}}
  xgboost: {backend: kernel, tune: {max_depth: [3, 5], n_estimators: [50, 100, 200]}}
  deep_net: {backend: kernel, hidden_layer_sizes: [300, 200, 100]}
baseline: logit
welch_test: true  # The paper's Table 5, in the report's appendix.

studies:
  partitions: {replicates: 100}
  reliability: {replicates: 200}
  sample_size:
    runs: 400
    rows: [1000, 5000, 10000, 15000, 20000, 25000, 30000, 35000, 40000, 45000, 50000, 55000, 60000, 65000]
  features:
    runs: 400
    features: [125, 150, 175, 200, 225, 250, 275, 300, 325, 350, all]
  balancing: {replicates: 20, balance: [none, weights, smote]}

capital:
  baseline: lasso
  studies: [partitions]
  asset_class: [other_retail, revolving, mortgage]
  lgd: 0.45
  # The paper's own final scales:
  # {xgboost: [0.01, 0.02, 0.03, 0.05, 0.08, 0.15, 0.18], lasso: [0.01, 0.02, 0.03, 0.05, 0.12]}
  scale: merge
