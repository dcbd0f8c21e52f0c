# Fadda, Luciano and Semeraro (2024) on 200 synthetic portfolios with known PDs. Minutes.
name: joint_defaults_synthetic
task: joint_defaults
seed: 1

# The paper does not publish its grids. These are searched by 3-fold Brier score.
models:
  logit: {}
  mlp: {learning_rate_init: 0.01}
  random_forest: {tune: {max_depth: [3, 5, 8]}, calibrate: isotonic}
  adaboost: {tune: {n_estimators: [25, 50, 100]}, calibrate: isotonic}
  knn: {tune: {n_neighbors: [5, 15, 45]}, calibrate: isotonic}

studies:
  relations: &portfolios
    replicates: 10
    relation: [UI, 2S, NC, TC, 5NL]
    obligors: [500, 1000, 5000, 10000]
  uncalibrated: {<<: *portfolios, calibrated: false}
  # Calibration would undo what SMOTE does to the PDs.
  smote: {<<: *portfolios, balance: smote, calibrated: false}
  # Not in the paper: PDs with a beta distribution, so that the true portfolio is beta-binomial.
  beta: {replicates: 10, relation: beta, obligors: 5000}

beta: {pd: 0.2, rho: 0.1}
alpha: [0.9, 0.95, 0.99]
figure_alpha: 0.9  # As in the paper's figures.
