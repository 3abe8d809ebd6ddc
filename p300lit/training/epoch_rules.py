"""What happens around each training epoch, whether Lightning or the accelerator runs it."""

import copy
import math
import time
from collections.abc import Callable, Mapping

import numpy as np
from torch import Tensor, nn

from p300lit.files import seed_from
from p300lit.models.recipe import Recipe
from p300lit.training.failures import Diverged
from p300lit.training.hooks import Curve

State = dict[str, Tensor]
CURVE_NAMES = ("train_loss", "val_loss", "val_auc")
LONG_FIT = 1.0  # seconds; a shorter fit is cheaper to repeat than to checkpoint
MOST_WRITING = 0.1  # the share of a fit's time that checkpoints may take


def epoch_seed(seed: int, epoch: int) -> int:
    """Each epoch seeds itself, so that a checkpoint needs no generator's state."""
    return seed_from(seed, "epoch", epoch)


def copy_of_state(module: nn.Module) -> State:
    state = module.state_dict()  # with whatever `get_extra_state` gives
    return {name: part.clone() if isinstance(part, Tensor) else copy.deepcopy(part) for name, part in state.items()}


def averaged_state(mean: State, state: State, epoch: int, decay: float) -> State:
    """The running average of the weights after this epoch. Until the decay takes over, it is their plain mean."""
    share = max(1 - decay, 1 / (epoch + 1))
    return {
        name: mean[name].to(tensor.device).lerp(tensor, share) if mean and tensor.is_floating_point() else tensor
        for name, tensor in state.items()
    }


def require_finite(point: Mapping[str, float], epoch: int) -> None:
    if not all(math.isfinite(point[name]) for name in CURVE_NAMES if name in point):
        raise Diverged(f"training diverged: the loss is not finite in epoch {epoch + 1}")


def best_epoch(curve: Curve, recipe: Recipe) -> int:
    """Counts from 0. Without early stopping it is the last."""
    if recipe.patience is None or "val_loss" not in curve[0]:
        return len(curve) - 1
    if recipe.monitor == "auc":
        return int(np.argmax([point["val_auc"] for point in curve]))
    return int(np.argmin([point["val_loss"] for point in curve]))


class CheckpointClock:
    """Lets a checkpoint be written, unless the fit is young or writing would take over a tenth of its time."""

    def __init__(self) -> None:
        self._due = time.monotonic() + LONG_FIT

    def write_if_due(self, write: Callable[[], None]) -> None:
        started = time.monotonic()
        if started >= self._due:
            write()
            self._due = started + (time.monotonic() - started) / MOST_WRITING
