"""The PD models. Each learner's libraries are imported when it first fits."""

from creditsim_tasks.learners.base import FittedModel, Learner
from creditsim_tasks.learners.external.estimator import Estimator
from creditsim_tasks.learners.linear.logit import Lasso, Logit
from creditsim_tasks.learners.neighbours.knn import Knn
from creditsim_tasks.learners.neural.deep_net import DeepNet
from creditsim_tasks.learners.neural.mlp import Mlp
from creditsim_tasks.learners.scorecard.learner import Scorecard
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.adaboost import AdaBoost
from creditsim_tasks.learners.trees.boosting import LightGBM, XGBoost
from creditsim_tasks.learners.trees.forest import Cart, RandomForest

__all__ = ["LEARNERS", "Estimator", "FittedModel", "Learner", "Scorecard", "TrainingSet"]

LEARNERS: dict[str, type[Learner]] = {
    learner.name: learner
    for learner in (
        Scorecard,
        Logit,
        Lasso,
        Cart,
        RandomForest,
        XGBoost,
        LightGBM,
        DeepNet,
        AdaBoost,
        Knn,
        Mlp,
    )
}
