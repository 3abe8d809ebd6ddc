"""How a fit is followed and stopped from outside."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Self

log = logging.getLogger(__name__)
Curve = list[dict[str, float]]  # train_loss, val_loss and val_auc of each epoch, and whatever else was logged


class Stopped(Exception):
    """The observer of a fit ended it early."""


class ObserverFailed(Exception):
    """Carries an error of a fit's observer, which is no fault of the model."""


def is_fast_by_default() -> bool:
    return os.environ.get("P300LIT_FAST", "").strip().lower() not in ("0", "false", "no", "off")


@dataclass(frozen=True)
class Hooks:
    """`on_epoch` sees the curve so far, and stops the fit by returning True."""

    on_epoch: Callable[[Curve], bool] | None = None
    checkpoint: Path | None = None
    scratch: Path | None = None
    fast: bool = field(default_factory=is_fast_by_default)  # whether the accelerator may stand in

    def stops(self, curve: Curve) -> bool:
        try:
            return bool(self.on_epoch and self.on_epoch(curve))
        except Exception as error:
            raise ObserverFailed(error) from error

    def for_member(self, name: str) -> Self:
        checkpoint = self.checkpoint and self.checkpoint.with_suffix(f".{name}.npz")
        return replace(self, on_epoch=None, checkpoint=checkpoint)


@cache
def warn_of_giving_way(reason: str) -> None:
    """Once for each reason, however many fits and workers meet it."""
    log.warning(
        f"The compiled loops do not work here ({reason}), so networks train under Lightning, which is slower. "
        "--no-fast or P300LIT_FAST=0 chooses that without this warning."
    )
