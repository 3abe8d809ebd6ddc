"""P300 brain-computer-interface studies. The names in `__all__` are the public API; each loads on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p300lit.api import (
        best,
        importance,
        init,
        inspect,
        live,
        objective,
        open_study,
        read,
        results,
        run,
        status,
        trials,
        winner,
        write_report,
    )
    from p300lit.decoder.classifier import Classifier
    from p300lit.decoder.decoder import Decoder
    from p300lit.decoder.train import train
    from p300lit.errors import UserError
    from p300lit.training.datamodule import EpochsDataModule
    from p300lit.training.network_module import NetworkModule

__version__ = "0.4.0"
__all__ = [
    "Classifier",
    "Decoder",
    "EpochsDataModule",
    "NetworkModule",
    "UserError",
    "best",
    "importance",
    "init",
    "inspect",
    "live",
    "objective",
    "open_study",
    "read",
    "results",
    "run",
    "status",
    "train",
    "trials",
    "winner",
    "write_report",
]
_HOMES = {
    "Classifier": "decoder.classifier",
    "Decoder": "decoder.decoder",
    "EpochsDataModule": "training.datamodule",
    "NetworkModule": "training.network_module",
    "UserError": "errors",
    "train": "decoder.train",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'p300lit' has no attribute '{name}'")
    return getattr(importlib.import_module(f"p300lit.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
