# A yearly back-test through a recession, on a synthetic panel of firms. The bank's ratings are the
# incumbent, and two models challenge them. docs/panels.md explains each part.
name: through_the_cycle
task: pd_models
seed: 1
data: {synthetic: panel}
split: {date: snapshot, test_from: 2009-01-01, every: year, group: firm}
models:
  current: {column: rating}
  scorecard: {}
  xgboost: {backend: kernel, max_depth: 2}
studies:
  back_test: {replicates: 10}
capital:
  asset_class: corporate
  exposure: exposure
  master_scale:
    A: {up_to: 0.005, pd: 0.003}
    BBB: {up_to: 0.015, pd: 0.01}
    BB: {up_to: 0.04, pd: 0.025}
    B: {up_to: 0.1, pd: 0.06}
    CCC: {up_to: 1, pd: 0.14}
losses: {exposure: exposure, asset_correlation: 0.1, alpha: 0.999}
