"""Adapters for a user's own `nn.Module` or scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor, nn

from p300lit.errors import UserError
from p300lit.models.blocks.features import flat
from p300lit.models.estimator import Estimator
from p300lit.models.network import Network
from p300lit.models.recipe import ModelDefaults


class ForeignNetwork(Network):
    """It is what gets stored and scored. It also trains the module, unless that has steps of its own."""

    not_hyperparameters = ("module",)

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def named_blocks(self) -> dict[str, nn.Module]:
        return {name: block for name, block in self.module.named_children() if block.state_dict()}

    def logits(self, x: Tensor) -> Tensor:
        outputs = self.module(x).reshape(x.shape[0], -1)
        if outputs.shape[1] > 2:
            raise UserError(f"the network must give one or two logits for an epoch, not {outputs.shape[1]}.")
        return outputs


class ForeignEstimator(Estimator):
    """Gives the estimator epochs, or flat vectors if it refuses three axes."""

    defaults = ModelDefaults("the user's own estimator")

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        if sample_weight is None:
            extra = {}
        else:
            extra = {_weights_argument(self.estimator): sample_weight}
        try:
            self.estimator.fit(X, y, **extra)
            self.flat_ = False
        except ValueError:
            self.estimator.fit(flat(X), y, **extra)
            self.flat_ = True
        return self

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        X = flat(X) if self.flat_ else X
        if hasattr(self.estimator, "decision_function"):
            scores = np.reshape(self.estimator.decision_function(X), (len(X), -1))
            return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else np.ravel(scores)
        if hasattr(self.estimator, "predict_proba"):
            return special.logit(np.clip(self.estimator.predict_proba(X)[:, 1], 1e-6, 1 - 1e-6))
        return self.estimator.predict(X) - 0.5


def _weights_argument(estimator: Any) -> str:
    """A pipeline's weights go to its last step."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{_weights_argument(last)}"
    if not has_fit_parameter(estimator, "sample_weight"):
        raise UserError("this estimator takes no sample weights. Set balance to replicate or subsample.")
    return "sample_weight"
