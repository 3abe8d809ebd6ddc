"""Whether recordings are read today as the first release read them, for the workspaces that it made.

A stored study keeps a description of its data and the class averages. Where today's reading gives the same, the study
keeps its data's key, and with it its fits. Elsewhere the data gets a new key, so nothing misread is served again.
"""

import inspect
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from p300lit.errors import UserError, listing
from p300lit.files import DamagedFile, locked, read_bundle, read_either, read_json, write_json

if TYPE_CHECKING:
    from p300lit.data.epoching.dataset import Dataset
    from p300lit.data.recording import Item
    from p300lit.data.settings import Data

log = logging.getLogger(__name__)
_COMPARED = {
    "the channels": ("channels",),
    "the rate": ("rates",),
    "the unit": ("unit",),
    "the subjects, sessions or runs": ("subjects", "sessions", "runs"),
    "the flashes or their labels": ("n_flashes", "n_target", "n_nontarget"),
    "the dropped epochs": ("n_dropped",),
    "the speller": ("speller",),
}


def open_dataset(items: Sequence["Item"], data: "Data", root: Path) -> "Dataset":
    """The recordings under a key that no misread epochs have."""
    from p300lit.data.epoching.dataset import Dataset, dataset_key

    if "made_by" in (read_either(root / "workspace.json") or {}):  # the first release did not sign its workspaces
        return Dataset(items, data, root / "cache")
    key = dataset_key(items, data)
    with locked(root / "locks" / "readings.lock"):
        verdicts = _verdicts(root)
        if key not in verdicts:
            for path in root.glob("studies/*/study.json"):
                facts: Mapping[str, Any] | None = read_json(path)
                if facts and facts["data"]["key"] == key:
                    verdicts[key] = _check(items, data, root, path.parent, facts)
                    break
    if verdicts.get(key):
        log.warning(
            f"The first release misread these recordings ({listing(verdicts[key])}). Results that it stored are kept, "
            "and not reused."
        )
    return Dataset(items, data, root / "cache", anew=verdicts.get(key) != [])


def misreading(root: Path, folder: Path, facts: Mapping[str, Any]) -> str | None:
    """A note for a study whose results rest, or may rest, on epochs that the first release misread."""
    if "reading" in facts or facts["data"]["simulated"]:
        return None
    advice = "Run the study again to replace them."
    changed = _verdicts(root).get(facts["data"]["key"])
    if changed is None:
        try:
            changed = _check_stored(root, folder, facts)
        except UserError as error:
            return (
                "These results may rest on epochs that the first release misread, which cannot be checked here "
                f"({str(error).split('. ')[0].rstrip('.')}). Running the study again checks them, and replaces them."
            )
    if changed:
        return f"These results rest on epochs that the first release misread ({listing(changed)}). {advice}"
    return None


def _verdicts(root: Path) -> dict[str, list[str]]:
    """By the data's key in the first release: what differs today."""
    return read_json(root / "readings.json") or {}


def _check_stored(root: Path, folder: Path, facts: Mapping[str, Any]) -> list[str]:
    from p300lit.data.readers.datasets.moabb import open_moabb_set
    from p300lit.data.readers.sources import find_items
    from p300lit.data.settings import Data
    from p300lit.settings import validate

    data = validate(Data, facts["study"]["data"])
    if data.source == "moabb":  # reading it could start a download
        if may_have_been_misread(open_moabb_set(data.dataset or "", 0)):
            raise UserError("it moved the onsets of MOABB sets like this one, or scaled them twice")
        return []
    if not data.path:
        raise UserError("they were passed from Python")
    items = find_items(data)
    if any(facts["data"]["files"].get(item.name, item.content) != item.content for item in items):
        raise UserError("the files have changed, or a file of events is now read with them")
    return _check(items, data, root, folder, facts)


def _check(items: Sequence["Item"], data: "Data", root: Path, folder: Path, facts: Mapping[str, Any]) -> list[str]:
    """Read the recordings, and return and remember what differs from what the study stored of them."""
    from p300lit.data.description.summary import class_averages, describe
    from p300lit.data.epoching.cache import temporary_cache
    from p300lit.data.epoching.dataset import Dataset
    from p300lit.data.settings import Preprocess

    before, preprocess = facts["data"], Preprocess(**facts["study"]["preprocess"])
    with temporary_cache() as cache:
        dataset = Dataset(items, data, cache)
        now, averages = describe(dataset, preprocess), class_averages(dataset, preprocess)["mean"]
    changed = [what for what, keys in _COMPARED.items() if any(before.get(key) != now.get(key) for key in keys)]
    with suppress(DamagedFile):
        old = read_bundle(folder / "erp.npz")[1]["mean"]
        if not changed and not np.allclose(averages, old, rtol=0, atol=1e-4 * np.abs(old).max()):
            changed.append("the onsets, the amplitudes or the filtering")
    survey = root / "cache" / f"{before['key']}.survey.npz"
    with suppress(DamagedFile):
        old_flashes = read_bundle(survey)[1]
        numbers = ("stimulus", "character", "repetition")
        if not changed and not all(np.array_equal(old_flashes[name], dataset.flashes[name]) for name in numbers):
            changed.append("the stimulus codes or the characters")
    with suppress(OSError):  # a workspace that cannot be written can still be read
        write_json(root / "readings.json", _verdicts(root) | {before["key"]: changed})
        survey.unlink(missing_ok=True)  # it lacks today's notes and warnings
    return changed


def may_have_been_misread(dataset: Any) -> bool:
    """Whether the first release may have misread this data set of MOABB. Nothing is downloaded.

    It moved the flashes by the start of the set's interval, and scaled a signal twice where MNE had read it from a
    file that states its unit. Without the files, only the loader's source can tell the second.
    """
    kinds = [kind for kind in type(dataset).__mro__ if kind.__module__.startswith("moabb.")]
    # The module of the base classes also serves sets that it does not load.
    code = (kind if kind.__module__ == "moabb.datasets.base" else inspect.getmodule(kind) or kind for kind in kinds)
    loaders = (part for part in code if part.__name__ != "BaseDataset")
    return bool(dataset.interval[0]) or any("read_raw" in inspect.getsource(part) for part in loaders)
