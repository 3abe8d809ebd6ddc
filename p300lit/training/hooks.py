"""How a fit is followed and stopped from outside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

Curve = list[dict[str, float]]  # train_loss, val_loss and val_auc of each epoch


class Stopped(Exception):
    """The observer of a fit ended it early."""


@dataclass(frozen=True)
class Hooks:
    """`on_epoch` sees the curve so far, and stops the fit by returning True."""

    on_epoch: Callable[[Curve], bool] | None = None
    checkpoint: Path | None = None
    scratch: Path | None = None

    def stops(self, curve: Curve) -> bool:
        return bool(self.on_epoch and self.on_epoch(curve))

    def for_member(self, name: str) -> Self:
        checkpoint = self.checkpoint and self.checkpoint.with_suffix(f".{name}.npz")
        return replace(self, on_epoch=None, checkpoint=checkpoint)
