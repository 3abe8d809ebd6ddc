"""The ensemble of SVMs that won BCI Competition III."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import PositiveInt
from sklearn.svm import SVC

from p300lit.models.blocks.features import flat, spread, window_means
from p300lit.models.estimator import Estimator
from p300lit.models.recipe import ModelDefaults

COSTS = (0.01, 0.05, 0.1, 0.5, 1.0)


def _merit(score: np.ndarray, y: np.ndarray) -> np.ndarray:
    """TP / (TP + FP + FN) for each column of scores."""
    said, true = score > 0, y[:, None] == 1
    return (said & true).sum(axis=0) / np.maximum((said | true).sum(axis=0), 1)


@dataclass(eq=False, repr=False)
class EnsembleSVM(Estimator):
    """A linear SVM for each run of `partition` flashes (five characters), with its own cost and channels.

    Both are chosen on the other partitions. To rank channels, each is taken out of the trained SVM; the
    source trains again without it, which takes about 30 times as long.
    """

    defaults = ModelDefaults(
        "Rakotomamonjy and Guigue 2008, BCI Competition III, dataset II: ensemble of SVMs for BCI P300 speller",
        {"band": [0.1, 10], "window": [0, 0.667]},
        space={"frames": [7, 14, 28], "partition": [360, 900, 1800]},
    )

    frames: PositiveInt = 14
    partition: PositiveInt = 900

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        means = window_means(X.shape[2], self.frames)
        features = X @ means
        centre, scale = features.mean(axis=0), spread(features)
        z, count = (
            (features - centre) / scale,
            int(min(max(2, round(len(y) / self.partition)), y.sum(), (1 - y).sum())),
        )
        part = np.zeros(len(y), int)
        for label in (0, 1):  # class by class, so that each partition has both even if the flashes are sorted
            part[y == label] = np.arange((y == label).sum()) * count // (y == label).sum()
        weight = np.ones(len(y)) if sample_weight is None else sample_weight
        machines = [self._select(z, y, weight, part == k) for k in range(count)]
        coef = np.mean([weights for weights, _ in machines], axis=0) / scale
        self.coef_ = coef @ means.T
        self.intercept_ = np.mean([bias for _, bias in machines]) - (coef * centre).sum()
        return self

    @staticmethod
    def _select(z: np.ndarray, y: np.ndarray, weight: np.ndarray, partition: np.ndarray) -> tuple[np.ndarray, float]:
        """The best SVM that backward elimination of channels meets, over all costs."""
        train, others, n_chans = z[partition], z[~partition], z.shape[1]
        best = (-1.0, np.zeros(z.shape[1:]), 0.0)
        for cost in COSTS:
            kept = np.arange(n_chans)
            while len(kept):
                used = flat(train[:, kept])
                machine = SVC(C=cost, kernel="precomputed").fit(used @ used.T, y[partition], weight[partition])
                weights, bias = np.zeros(z.shape[1:]), float(machine.intercept_[0])
                weights[kept] = (machine.dual_coef_[0] @ used[machine.support_]).reshape(len(kept), -1)
                by_channel = np.einsum("nct,ct->nc", others, weights)
                total = by_channel.sum(axis=1, keepdims=True) + bias
                merit = float(_merit(total, y[~partition])[0])
                if merit > best[0]:
                    best = (merit, weights, bias)
                without = _merit(total - by_channel[:, kept], y[~partition])
                kept = np.delete(kept, np.argsort(-without, kind="stable")[: max(1, n_chans // 16)])
        return best[1:]

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        return flat(X) @ self.coef_.ravel() + self.intercept_
