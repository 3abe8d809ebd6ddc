"""A user's LightningModule, of either of Lightning's two packages."""

import importlib
import sys
from functools import cache
from types import ModuleType

PACKAGES = ("pytorch_lightning", "lightning.pytorch")  # the same code, whose classes do not know each other


def package_of(cls: type) -> ModuleType | None:
    """The package whose `LightningModule` the class is. It is loaded already, if there is one."""
    for name in PACKAGES:
        if name in sys.modules and issubclass(cls, sys.modules[name].LightningModule):
            return sys.modules[name]
    return None


@cache
def _hook_names() -> frozenset[str]:
    """All that a `Trainer` calls."""
    hooks = importlib.import_module("pytorch_lightning.core.hooks")
    names = {name for group in (hooks.ModelHooks, hooks.DataHooks, hooks.CheckpointHooks) for name in vars(group)}
    names |= {"training_step", "validation_step", "test_step", "predict_step", "configure_optimizers"}
    names |= {"configure_callbacks", "configure_gradient_clipping", "backward", "optimizer_step"}
    names |= {"optimizer_zero_grad", "lr_scheduler_step"}
    return frozenset(name for name in names if not name.startswith("_"))


def overridden_hooks(cls: type) -> list[str]:
    """The steps and hooks that the class has from neither Lightning nor p300lit. None if it is no LightningModule."""
    if package_of(cls) is None:
        return []
    libraries = ("p300lit", "pytorch_lightning", "lightning", "lightning_fabric", "torch")
    users = [base for base in cls.__mro__ if base.__module__.partition(".")[0] not in libraries]
    return sorted(_hook_names() & {name for base in users for name in vars(base)})
