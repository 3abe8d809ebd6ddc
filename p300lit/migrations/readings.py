"""Whether recordings are read today as they were when an earlier release stored work on them.

A stored study keeps a description of its data and the class averages. Where today's reading gives the same, the study
keeps its data's key, and with it its fits. Elsewhere the data gets a new key, so no fit of misread epochs is reused.
"""

import inspect
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from p300lit.data import READING
from p300lit.errors import UserError, listing
from p300lit.files import DamagedFile, locked, read_bundle, read_either, read_json, write_json

if TYPE_CHECKING:
    from p300lit.data.epoching.dataset import Dataset
    from p300lit.data.recording import Item
    from p300lit.data.settings import Data

log = logging.getLogger(__name__)
_VERDICTS = f"readings{READING}.json"
_COMPARED = {
    "channels": "the channels",
    "rates": "the rate",
    "unit": "the unit",
    "subjects": "the subjects",
    "sessions": "the sessions",
    "runs": "the runs",
    "n_target": "targets",
    "n_nontarget": "non-targets",
    "n_unlabelled": "unlabelled flashes",
    "n_dropped": "dropped epochs",
    "speller": "the speller",
}
_CACHED = {
    "the flashes or their labels": ("label", "subject"),
    "the stimulus codes or the characters": ("stimulus", "character", "repetition"),
}


def open_dataset(items: Sequence["Item"], data: "Data", root: Path) -> "Dataset":
    """The recordings under a key that no fit of misread epochs has."""
    from p300lit.data.epoching.dataset import Dataset, dataset_key

    # The first release did not sign its workspaces. In those, the second took reading 2 for all that was new.
    usual = 1 if "made_by" in (read_either(root / "workspace.json") or {}) else 2
    verdicts = {}
    with locked(root / "locks" / "readings.lock"):
        for reading in sorted({1, usual}, reverse=True):
            key = dataset_key(items, data, reading)
            verdicts[reading] = _verdict(items, data, root, key, trust_cache=reading == usual)
            if verdicts[reading] == []:
                return Dataset(items, data, root / "cache", reading=reading, lenient=True)
    changed = next(filter(None, verdicts.values()), None)
    if changed:
        log.warning(
            f"An earlier release misread these recordings ({'; '.join(changed)}). Results that it stored are kept, "
            "and not reused."
        )
    return Dataset(items, data, root / "cache", reading=READING if verdicts[usual] else usual, lenient=bool(changed))


def misreading(root: Path, folder: Path, facts: Mapping[str, Any]) -> str | None:
    """A note for a study whose results rest, or may rest, on epochs that an earlier release misread."""
    if not _is_of_earlier_reading(facts) or facts["data"]["simulated"]:
        return None
    release = "the second release" if "reading" in facts else "the first release"
    changed = _verdicts(root).get(facts["data"]["key"])
    if changed is None:
        try:
            changed = _check_stored(root, folder, facts)
        except UserError as error:
            return (
                f"These results may rest on epochs that {release} misread, which cannot be checked here "
                f"({str(error).split('. ')[0].rstrip('.')}). Running the study again checks them, and replaces them."
            )
    if not changed:
        return None
    return (
        f"These results rest on epochs that {release} misread ({'; '.join(changed)}). "
        "Run the study again to replace them."
    )


def _is_of_earlier_reading(facts: Mapping[str, Any]) -> bool:
    return facts.get("reading", 1) < READING


def _verdicts(root: Path) -> dict[str, list[str]]:
    """By the data's key: what differs today from what was stored under it."""
    return read_json(root / _VERDICTS) or {}


def _remember(root: Path, key: str, changed: list[str]) -> list[str]:
    with suppress(OSError):  # a workspace that cannot be written can still be read
        write_json(root / _VERDICTS, _verdicts(root) | {key: changed})
    return changed


def _verdict(items: Sequence["Item"], data: "Data", root: Path, key: str, *, trust_cache: bool) -> list[str] | None:
    """What differs today, or None if no earlier release has left anything under this key."""
    if key in _verdicts(root):
        return _verdicts(root)[key]
    for path in root.glob("studies/*/study.json"):
        facts: Mapping[str, Any] | None = read_json(path)
        if facts and facts["data"]["key"] == key and _is_of_earlier_reading(facts):
            return _check(items, data, root, path.parent, facts)
    if not trust_cache or not _old_survey(root, key).exists():
        return None
    # Of recordings that were only pretrained on, the cache has all that is known.
    with _read_today(items, data) as dataset:
        return _remember(root, key, _against_cache(dataset, root, key))


def _check_stored(root: Path, folder: Path, facts: Mapping[str, Any]) -> list[str]:
    from p300lit.data.combining import all_items
    from p300lit.data.description.summary import describe
    from p300lit.data.readers.datasets.moabb import open_moabb_set
    from p300lit.data.settings import Data, Preprocess
    from p300lit.settings import validate

    data = validate(Data, facts["study"]["data"])
    if any(one.source == "moabb" for one in (data, *data.more)):  # reading it could start a download
        if "reading" not in facts and may_have_been_misread(open_moabb_set(data.dataset or "", 0)):
            raise UserError("it moved the onsets of MOABB sets like this one, or scaled them twice")
        return []
    if not data.path and not data.more:
        raise UserError("they were passed from Python")
    items = all_items(data)
    if any(facts["data"]["files"].get(item.name, item.content) != item.content for item in items):
        with _read_today(items, data) as dataset:
            today = describe(dataset, Preprocess(**facts["study"]["preprocess"]))
        reason = "the files have changed, or other files beside them are now read with them"
        raise UserError("; ".join([reason, *_differences(facts["data"], today)]))
    return _check(items, data, root, folder, facts)


@contextmanager
def _read_today(items: Sequence["Item"], data: "Data") -> Iterator["Dataset"]:
    from p300lit.data.epoching.cache import temporary_cache
    from p300lit.data.epoching.dataset import Dataset

    with temporary_cache() as cache:
        yield Dataset(items, data, cache, lenient=True)


def _check(items: Sequence["Item"], data: "Data", root: Path, folder: Path, facts: Mapping[str, Any]) -> list[str]:
    """Read the recordings, and return and remember what differs from what the study stored of them."""
    from p300lit.data.description.summary import class_averages, describe
    from p300lit.data.settings import Preprocess

    before, preprocess = facts["data"], Preprocess(**facts["study"]["preprocess"])
    with _read_today(items, data) as dataset:
        now, averages = describe(dataset, preprocess), class_averages(dataset, preprocess)["mean"]
    changed = _differences(before, now)
    with suppress(DamagedFile):
        old = read_bundle(folder / "erp.npz")[1]["mean"]
        is_same = old.shape == averages.shape and np.allclose(averages, old, rtol=0, atol=1e-4 * np.abs(old).max())
        if not changed and not is_same:
            changed = ["the onsets, the amplitudes or the filtering"]
    return _remember(root, before["key"], changed or _against_cache(dataset, root, before["key"]))


def _differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    changed = []
    for key, what in _COMPARED.items():
        then, today = before.get(key), now.get(key)
        if then == today:
            continue
        if key == "speller":
            changed.append(what)
        else:
            changed.append(f"{what}: {_shown(then)} then, {_shown(today)} now")
    return changed


def _shown(value: Any) -> str:
    return listing(value, 4) if isinstance(value, list) else str(value)


def _old_survey(root: Path, key: str) -> Path:
    return root / "cache" / f"{key}.survey.npz"


def _against_cache(dataset: "Dataset", root: Path, key: str) -> list[str]:
    """How the flashes differ from those that were cached, if they still are."""
    try:
        header, old = read_bundle(_old_survey(root, key))
    except DamagedFile:
        return []
    if (header["channels"], header["rates"]) != (dataset.survey.channels, dataset.survey.rates):
        return ["the channels or the rate"]
    for what, columns in _CACHED.items():
        if not all(np.array_equal(old[name], dataset.flashes[name]) for name in columns):
            return [what]
    return []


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
