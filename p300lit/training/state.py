"""A network's training so far: its curve, its best weights, and the checkpoint that holds them."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from p300lit.files import Arrays, DamagedFile, nest, read_bundle, unnest, write_bundle
from p300lit.models.recipe import Recipe
from p300lit.training.hooks import Curve

State = dict[str, Tensor]
LONG_FIT = 1.0  # seconds; a shorter fit is cheaper to repeat than to checkpoint
MOST_WRITING = 0.1  # the share of a fit's time that checkpoints may take


def to_arrays(state: Mapping[str, Tensor]) -> Arrays:
    return {name: tensor.detach().cpu().numpy() for name, tensor in state.items()}


def to_tensors(arrays: Mapping[str, np.ndarray]) -> State:
    return {name: torch.tensor(array) for name, array in arrays.items()}


@dataclass
class TrainingState:
    """Every epoch seeds its own randomness, so this is all the state that a resumed fit needs."""

    recipe: Recipe
    curve: Curve = field(default_factory=list)
    best: State = field(default_factory=dict)
    mean: State = field(default_factory=dict)  # the running average of the weights
    _due: float = field(default_factory=lambda: time.monotonic() + LONG_FIT)

    @property
    def best_epoch(self) -> int:
        """Counts from 0. Without early stopping it is the last."""
        if self.recipe.patience is None or "val_loss" not in self.curve[0]:
            return len(self.curve) - 1
        by_auc = self.recipe.monitor == "auc"
        return int(np.argmin([-point["val_auc"] if by_auc else point["val_loss"] for point in self.curve]))

    @property
    def finished(self) -> bool:
        waited = len(self.curve) - 1 - self.best_epoch if self.curve else 0
        return len(self.curve) >= self.recipe.max_epochs or waited >= (self.recipe.patience or np.inf)

    def save(self, path: Path, network: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        """Write a checkpoint, unless the fit is young or writing would take over a tenth of its time."""
        if (started := time.monotonic()) < self._due:
            return
        moments = {f"{i}/{key}": v for i, state in optimizer.state_dict()["state"].items() for key, v in state.items()}
        arrays: Arrays = {}
        for name, state in (
            ("now", network.state_dict()),
            ("best", self.best),
            ("mean", self.mean),
            ("moments", moments),
        ):
            arrays |= nest(name, to_arrays(state))
        write_bundle(path, {"curve": self.curve}, arrays)
        self._due = started + (time.monotonic() - started) / MOST_WRITING

    def resume(self, path: Path, network: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        """Take up a checkpoint. Without a whole one, training starts afresh and ends the same."""
        try:
            header, arrays = read_bundle(path)
        except DamagedFile:
            return
        self.curve = header["curve"]
        self.best, self.mean = (to_tensors(unnest(name, arrays)) for name in ("best", "mean"))
        network.load_state_dict(to_tensors(unnest("now", arrays)))
        moments: dict[int, State] = {}
        for name, tensor in to_tensors(unnest("moments", arrays)).items():
            number, key = name.split("/")
            moments.setdefault(int(number), {})[key] = tensor
        optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
