"""The bases of the classical models."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from p300lit.models.blocks.features import flat
from p300lit.models.recipe import ModelDefaults


class Estimator(ClassifierMixin, BaseEstimator):
    """Learns from epochs (n, channels, times) and labels 0 and 1.

    Everything learnt is an array in an attribute whose name ends in '_'; those are what is stored.
    """

    defaults: ClassVar[ModelDefaults]
    transfers: ClassVar[bool] = False  # whether `fit` has a use for `pretrained`, the same model fitted on others
    pretrained: Any = None

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        raise NotImplementedError

    def working_bytes(self, n_epochs: int, n_chans: int, n_times: int) -> int:
        """About the most memory that `fit` needs: the epochs in single and double precision, and their features."""
        return n_epochs * n_chans * (12 * n_times + 32 * (getattr(self, "frames", None) or 0))

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        """Shape (n,): above zero for a target."""
        raise NotImplementedError

    def predict(self, X: np.ndarray) -> np.ndarray:
        return (self.decision_function(X) > 0).astype(int)


def take_learnt(model: Estimator, values: Mapping[str, Any]) -> None:
    for name in (name for name in values if name.endswith("_")):
        setattr(model, name, values[name])


class Linear(Estimator):
    """A model that comes down to one weight for each channel and time."""

    def weights(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Shape (channels, times), scaled so that differences of scores are log-odds."""
        raise NotImplementedError

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        """As in LDA, the threshold lies between the class means. Sample weights set the prior odds."""
        self.coef_ = self.weights(X, y)
        score, prior = flat(X) @ self.coef_.ravel(), np.average(y, weights=sample_weight)
        self.intercept_ = np.log(prior / (1 - prior)) - (score[y == 1].mean() + score[y == 0].mean()) / 2
        return self

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        return flat(X) @ self.coef_.ravel() + self.intercept_


def class_residuals(features: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features less their class's mean, and the targets' mean less the others'."""
    means = np.stack([features[y == label].mean(axis=0, dtype=float) for label in (0, 1)])
    return features - means[y], means[1] - means[0]


def as_log_odds(weights: np.ndarray, features: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A direction, scaled as LDA on its one score would scale it."""
    residual, difference = class_residuals(features @ weights, y)
    return weights * difference / (residual.var() + 0.01 * difference**2 or 1)
