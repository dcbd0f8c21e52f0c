# Fadda, Luciano and Semeraro (2024) on Taiwanese credit cards. You supply the file.
#   --set data.path=taiwan.csv
# Any other loan file also needs its data.target and data.drop.
name: joint_defaults_taiwan
task: joint_defaults
seed: 1
data:
  path: taiwan.csv
  origin: the UCI Machine Learning Repository, "Default of Credit Card Clients", or its copy at kaggle.com/uciml/default-of-credit-card-clients-dataset
  target: default.payment.next.month
  drop: [ID, SEX, EDUCATION, MARRIAGE, AGE]

# The paper does not publish its grids. These are searched by 3-fold Brier score.
models:
  logit: {}
  mlp: {}
  random_forest: {tune: {max_depth: [3, 5, 8]}, calibrate: isotonic}
  adaboost: {tune: {n_estimators: [25, 50, 100]}, calibrate: isotonic}
  knn: {tune: {n_neighbors: [5, 15, 45]}, calibrate: isotonic}

studies:
  portfolios: {replicates: 50, obligors: 6000}

alpha: [0.9, 0.95, 0.99]
figure_alpha: 0.9  # As in the paper's figures.
other_sizes: [200]
