"""The support vector machine that Ma and Feng compare against."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from sklearn.metrics.pairwise import linear_kernel, rbf_kernel
from sklearn.svm import SVC

from p300lit.models.blocks.features import flat, frame_means, spread
from p300lit.models.estimator import Estimator
from p300lit.models.networks.ma_cnn import PREPROCESS, SOURCE
from p300lit.models.recipe import ModelDefaults


@dataclass(eq=False, repr=False)
class SVM(Estimator):
    """scikit-learn's `SVC` on standardised window means. `gamma` is relative to 1 / features."""

    defaults = ModelDefaults(
        SOURCE,
        PREPROCESS,
        {"balance": "weights"},
        space={"C": {"low": 0.01, "high": 100.0, "log": True}, "gamma": {"low": 0.01, "high": 3.0, "log": True}},
    )

    sfreq: float = 250.0
    frames: PositiveInt | None = None
    kernel: Literal["rbf", "linear"] = "rbf"
    C: PositiveFloat = 1.0
    gamma: PositiveFloat = 1.0

    def _features(self, X: np.ndarray) -> np.ndarray:
        return flat(X @ frame_means(X.shape[2], self.sfreq, self.frames))

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        features = self._features(X)
        self.scale_ = spread(features)
        machine = SVC(C=self.C, kernel=self.kernel, gamma=self.gamma / features.shape[1])
        machine.fit(features / self.scale_, y, sample_weight)
        self.vectors_, self.coef_ = machine.support_vectors_, machine.dual_coef_[0]
        self.intercept_ = machine.intercept_[0]
        return self

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        pair = self._features(X) / self.scale_, self.vectors_
        if self.kernel == "rbf":
            gram = rbf_kernel(*pair, self.gamma / len(self.scale_))
        else:
            gram = linear_kernel(*pair)
        return gram @ self.coef_ + self.intercept_
