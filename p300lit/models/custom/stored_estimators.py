"""A user's fitted estimator as bytes, by skops."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import skops.io

from p300lit.errors import UserError, listing
from p300lit.models.custom.sources import sources_of

_SCIENTIFIC = {"sklearn", "pyriemann", "mne", "scipy", "numpy"}


def dump_estimator(estimator: Any) -> np.ndarray:
    stored = skops.io.dumps(estimator)
    nameless = [name for name in skops.io.get_untrusted_types(data=stored) if "<lambda>" in name]
    if nameless:
        raise UserError(f"{nameless[0]} cannot be stored by its name. Define it with def at the top of a module.")
    return np.frombuffer(stored, np.uint8)


def load_estimator(stored: np.ndarray, names: Iterable[str]) -> Any:
    """Beyond skops's own list, it builds only types of the scientific libraries and of what `names` are made from."""
    types = skops.io.get_untrusted_types(data=stored.tobytes())
    modules = {name.partition(":")[0] for name in names}
    strangers = _outside(types, _SCIENTIFIC | modules)
    for module in modules if strangers else ():
        sources = sources_of(module)
        strangers = _outside(strangers, {*sources.files, *sources.libraries})
    if strangers:
        raise UserError(f"the stored estimator holds objects from other packages: {listing(strangers)}.")
    return skops.io.loads(stored.tobytes(), trusted=types)


def _outside(types: list[str], modules: set[str]) -> list[str]:
    packages = {module.partition(".")[0] for module in modules}
    return [name for name in types if name.partition(".")[0] not in packages]
