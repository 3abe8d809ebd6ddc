"""Keeping inner fits from `mlflow.autolog()`, which would make a run of each, with a pickle that holds the EEG."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


class _Switch:
    """MLflow's switch is one for all threads and cannot be nested, so it is off from the first block to the last."""

    def __init__(self) -> None:
        self._lock, self._n_blocks, self._off = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        autologging = sys.modules.get("mlflow.utils.autologging_utils")  # it cannot be on unless this is loaded
        with self._lock:
            if self._n_blocks == 0 and hasattr(autologging, "disable_autologging"):
                self._off.enter_context(autologging.disable_autologging())  # type: ignore[union-attr]
            self._n_blocks += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_blocks -= 1
                if self._n_blocks == 0:
                    self._off.close()


without_autologging = _Switch()
