"""Training an ensemble's members, and settling how much each counts."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from p300lit.data.epoching.epochs import Epochs
from p300lit.files import seed_from
from p300lit.models.kinds import can_transfer
from p300lit.models.spec import ModelSpec
from p300lit.protocols.groups import time_blocks
from p300lit.scoring.calibration import Calibration
from p300lit.training.examples.scaler import Scaler
from p300lit.training.hooks import Hooks
from p300lit.training.trained import Trained, TrainedEnsemble

_FOLDS = 4


def train_ensemble(
    train: Callable[..., Trained],
    spec: ModelSpec,
    scaler: Scaler,
    epochs: Epochs,
    rows: np.ndarray,
    val: np.ndarray,
    seed: int,
    start: Trained | None,
    freeze: Sequence[str],
    hooks: Hooks,
) -> TrainedEnsemble:
    """After pretraining, the members that can go on from it do so, and the others learn anew."""
    both = np.r_[rows, val].astype(int)
    scaled = replace(epochs.take(both), X=scaler.apply_to(epochs, both).numpy())
    rows, val, y = np.arange(len(rows)), np.arange(len(rows), len(both)), epochs.y[rows]
    if start and isinstance(start.core, TrainedEnsemble):
        earlier = start.core.members
    else:
        earlier = []

    def train_members(train_rows: np.ndarray, name: str) -> list[Trained]:
        members = []
        for i, member in enumerate(spec.members):
            goes_on = earlier and can_transfer(member.kind)
            options = {
                "start": earlier[i] if goes_on else None,
                "freeze": freeze,
                "hooks": hooks.for_member(f"{name}{i}"),
            }
            members.append(train(member, scaled, train_rows, val, seed_from(seed, "member", i), **options))
        return members

    members = train_members(rows, "m")
    weights = np.array([member["weight"] for member in spec.params["members"]])
    if spec.params["weights"] == "fitted":
        scores = np.zeros((len(members), len(rows)))
        for k, held in enumerate(time_blocks(y, _FOLDS)):
            others = train_members(np.setdiff1d(rows, held), f"f{k}m")
            scores[:, held] = [member.score_rows(scaled, held) for member in others]
        weights = _stack(scores, y, weights)
    else:
        scores = np.array([member.score_rows(scaled, rows) for member in members])
    coef = weights / np.maximum(scores.std(axis=1), 1e-12)
    line = Calibration.fit(y, coef @ scores)
    return TrainedEnsemble(members, coef * line.slope, line.intercept)


def _stack(scores: np.ndarray, y: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Non-negative least-squares weights for standardised out-of-fold scores, drawn halfway to the prior."""
    z = (scores - scores.mean(axis=1, keepdims=True)) / np.maximum(scores.std(axis=1, keepdims=True), 1e-12)
    fitted = optimize.nnls(z.T, y - y.mean())[0]
    return fitted / (fitted.sum() or 1) + prior / prior.sum()
