"""Trained models as torch modules that use only what ONNX has. Classical models compute in double precision."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from p300lit.errors import UserError
from p300lit.models.blocks.features import frame_means
from p300lit.models.classical.esvm import EnsembleSVM
from p300lit.models.classical.prior_lda import PriorLDA
from p300lit.models.classical.svm import SVM
from p300lit.models.classical.xdawn_ts import XdawnTangentSpace
from p300lit.models.estimator import Estimator, Linear
from p300lit.models.network import Network
from p300lit.training.trained import Trained, TrainedEnsemble

_SQUARINGS = 40  # enough for eigenvalues that span ten orders of magnitude
_LOG1P = np.polynomial.Chebyshev.interpolate(np.log1p, 12, (0, 1)).convert(kind=np.polynomial.Polynomial).coef


class WeightedSum(nn.Module):
    def __init__(self, models: Sequence[Trained], weights: Sequence[float], intercept: float = 0.0) -> None:
        super().__init__()
        self.members, self.weights, self.intercept = nn.ModuleList(map(_Scores, models)), weights, intercept

    def forward(self, x: Tensor) -> Tensor:
        scores = torch.stack([member(x) for member in self.members], dim=1)
        return (scores * _double(self.weights)).sum(dim=1) + _double(self.intercept)


class _Scores(nn.Module):
    """`Trained.score`."""

    def __init__(self, model: Trained) -> None:
        super().__init__()
        self.scaler, self.network_scores, core = model.scaler, model.network_scores, model.core
        self.core: Callable[[Tensor], Tensor]
        if isinstance(core, TrainedEnsemble):
            self.core = WeightedSum(core.members, core.coef.tolist(), core.intercept)
        elif isinstance(core, Network):
            self.core = core
        elif isinstance(core, Estimator) and (formula := _FORMULAS.get(type(core).decision_function)):
            self.core = partial(formula, core)  # found by the method, since a subclass may score in its own way
        else:
            raise UserError(
                f"'{model.spec.kind}' cannot be exported: it scores with Python code of its own, and not with torch. "
                "Networks and all built-in models can."
            )

    def forward(self, x: Tensor) -> Tensor:
        x = self.scaler(x.float())  # an ensemble's members get it in double precision
        if isinstance(self.core, Network):
            return self.network_scores(x).double()
        return self.core(x.double())


def _double(values: object) -> Tensor:
    return torch.tensor(np.asarray(values, float))


def _total(x: Tensor) -> Tensor:
    return x.sum(dim=(1, 2))


def _linear(core: Linear | EnsembleSVM, x: Tensor) -> Tensor:
    return _total(x * _double(core.coef_)) + _double(core.intercept_)


def _prior_lda(core: PriorLDA, x: Tensor) -> Tensor:
    trust = _double(1 + core.heavy_tails) / (1 + _double(core.heavy_tails / core.power_) * (x * x).mean(dim=(1, 2)))
    return (_total(x * _double(core.coef_)) - _double(core.centre_)) * trust + _double(core.intercept_)


def _svm(core: SVM, x: Tensor) -> Tensor:
    features = (x @ _double(frame_means(int(x.shape[2]), core.sfreq, core.frames))).flatten(1) / _double(core.scale_)
    gram = features @ _double(core.vectors_.T)
    if core.kernel == "rbf":
        distance = (features * features).sum(dim=1, keepdim=True) - 2 * gram + _double((core.vectors_**2).sum(axis=1))
        gram = torch.exp(distance * _double(-core.gamma / len(core.scale_)))
    return (gram * _double(core.coef_)).sum(dim=1) + _double(core.intercept_)


def _xdawn_ts(core: XdawnTangentSpace, x: Tensor) -> Tensor:
    size, (n_prototypes, n_times) = len(core.reference_), core.prototypes_.shape
    rows = _double(np.pad(core.filters_, ((n_prototypes, 0), (0, 0)))) @ x
    rows = rows + _double(np.pad(core.prototypes_, ((0, size - n_prototypes), (0, 0))))
    powers, axes = np.linalg.eigh(core.reference_)
    white = _double(axes * powers**-0.5 @ axes.T)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = core.coef_
    weights = np.where(np.eye(size), upper, np.sqrt(2) * upper)
    tangent = matrix_log(white @ _oas(rows, size, n_times) @ white, size)
    return _total(tangent * _double(weights)) + _double(core.intercept_)


def _oas(rows: Tensor, size: int, n_times: int) -> Tensor:
    """Covariances with oracle approximating shrinkage, by scikit-learn's formula."""
    rows, identity = rows - rows.mean(dim=2, keepdim=True), _double(np.eye(size))
    sample = rows @ rows.transpose(1, 2) / n_times
    mean = (sample * identity).sum(dim=(1, 2), keepdim=True) / size
    square = (sample * sample).mean(dim=(1, 2), keepdim=True)
    amount = torch.minimum((square + mean * mean) / ((n_times + 1) * (square - mean * mean / size)), _double(1))
    return (1 - amount) * sample + amount * mean * identity


def matrix_log(matrices: Tensor, size: int) -> Tensor:
    """Of positive definite matrices (n, size, size), by products alone: ONNX has no eigendecomposition.

    With E = I - A / trace, whose eigenvalues lie in [0, 1), the inverse of I - E is (I + E)(I + E^2)(I + E^4)...
    A polynomial gives the logarithm of each factor.
    """
    identity = _double(np.eye(size))
    trace = (matrices * identity).sum(dim=(1, 2), keepdim=True)
    squares = [identity - matrices / trace]
    for _ in range(_SQUARINGS):
        squares.append(squares[-1] @ squares[-1])
    factors = torch.stack(squares, dim=1)
    logs = factors * _double(_LOG1P[-1])
    for coefficient in _LOG1P[-2:0:-1]:  # Horner's scheme; the constant term is zero
        logs = (logs + identity * _double(coefficient)) @ factors
    return torch.log(trace) * identity - logs.sum(dim=1)


_FORMULAS: dict[Callable, Callable[..., Tensor]] = {
    Linear.decision_function: _linear,
    EnsembleSVM.decision_function: _linear,
    PriorLDA.decision_function: _prior_lda,
    SVM.decision_function: _svm,
    XdawnTangentSpace.decision_function: _xdawn_ts,
}
