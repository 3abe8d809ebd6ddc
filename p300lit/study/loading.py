"""From a file, a shipped name or a mapping to a checked study."""

import glob
import json
import logging
import re
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.machinery import PathFinder
from os import PathLike
from pathlib import Path
from typing import Any

from p300lit import limits
from p300lit.data.montage_files import is_montage_file
from p300lit.data.settings import as_one_section
from p300lit.errors import UserError, suggest
from p300lit.models import check_kind
from p300lit.models.custom.importing import look_beside
from p300lit.settings import SettingError, as_list, under, validate
from p300lit.study.parts import Part, divided
from p300lit.study.python_objects import plain_at, plain_study, with_plain_kind
from p300lit.study.schema import Study
from p300lit.study.starting.shipped import shipped_studies, takes_any_data
from p300lit.study.varying import Cell, with_cells
from p300lit.study.yaml_file import Document, parse, read_document

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Loaded:
    """A checked study. One that has `parts` runs as these, and its own `study` is the first under the whole's name."""

    study: Study
    document: Document
    folder: Path  # where the user's modules may lie
    adapts: bool = False  # whether its protocol gives way to one that suits the recordings
    cells: dict[str, Cell] = field(default_factory=dict)  # the models that `vary` has made
    part: Part | None = None  # which one it is
    parts: list["Loaded"] = field(default_factory=list)

    def find_modules(self) -> None:
        _find_modules(self.study, self.folder)

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        with _placing_errors(self.document, self.part):
            yield


@contextmanager
def _placing_errors(document: Document, part: Part | None = None) -> Iterator[None]:
    dataset = part.dataset if part else None
    try:
        yield
    except SettingError as error:
        if not dataset:
            raise UserError(f"{document.where(error.place)}: {error}") from None
        own = ("datasets", dataset, *error.place)
        is_own = own[:4] in document.lines or any(own[:4] == keys[:4] for keys in document.overridden)
        raise UserError(f"{document.where(own if is_own else error.place)}: for '{dataset}', {error}") from None
    except UserError as error:
        if not dataset:
            raise
        raise UserError(f"For the data set '{dataset}': {error}") from None


def parse_overrides(words: Sequence[str]) -> dict[str, Any]:
    """`--set` arguments. A value is YAML, except that a path is taken as typed."""
    overrides = {}
    for word in words:
        key, equals, text = (part.strip() for part in word.partition("="))
        if not (key and equals):
            raise UserError(f"--set {word}: write it as KEY=VALUE, such as sweep.trials=40.")
        verbatim = key == "name" or (
            key.endswith((".path", ".events", ".pretrained", ".pattern", ".language")) and not text.startswith("[")
        )
        overrides[key] = text if verbatim else parse(text, f"--set {word}").value
    return overrides


def load_study(given: str | PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Loaded:
    """Paths in a file are relative to it; those in `overrides` or a mapping, to the current folder."""
    path = None if isinstance(given, Mapping) else _find(str(given))
    document = Document("The study", given) if path is None else read_document(path)
    if not isinstance(document.value, Mapping):
        raise UserError(
            f"{document.origin}: a study is a set of keys, such as data and models. `p300lit init` writes one."
        )
    with _placing_errors(document):
        value = plain_study(document.value)  # the copy unties aliases, so that an override changes one place only
    if path is not None:
        value["name"] = path.stem if value.get("name") is None else value["name"]
        _anchor_paths(value, path.parent)
    written_models = list(value["models"]) if isinstance(value.get("models"), Mapping) else []
    is_for_any_data = path is not None and takes_any_data(path)
    if is_for_any_data and "data.path" in (overrides or {}):
        del value["data"]["source"]  # the public set's layout is recognised without it
    with _placing_errors(document):
        for key, new in (overrides or {}).items():
            _override(value, key, new, document)
        division = divided(value)
    removed = [name for name in written_models if name not in (value.get("models") or ())]
    states_protocol = any(key.startswith(("protocol", "datasets")) for key in overrides or {})
    folder, parts = (path.parent if path else Path()).resolve(), []
    for part, stated in division:
        with _placing_errors(document, part):
            study, cells = _checked(stated, removed, overrides or {})
        parts.append(Loaded(study, document, folder, is_for_any_data and not states_protocol, cells, part))
    loaded = _whole(parts)
    loaded.find_modules()
    return loaded


def _checked(stated: dict[str, Any], removed: list[str], overrides: Mapping[str, Any]) -> tuple[Study, dict[str, Cell]]:
    """`removed` are the file's models that the overrides have taken out."""
    study = validate(Study, stated).naming_idle()
    _check_limits(study)
    for name, entry in study.models.items():
        with under("models", name, "kind"):
            check_kind(entry.kind)
    for name in study.published.figures if study.published else ():
        if name not in study.models and not any(key.startswith("models") for key in overrides):
            raise SettingError(("published", "figures", name), f"there is no such model. {suggest(name, study.models)}")
    study, cells = with_cells(study)
    return _with_checked_baseline(study, removed, overrides), cells


def _whole(parts: list[Loaded]) -> Loaded:
    first = parts[0]
    if first.part is None:
        return first
    for other in parts:
        with other.placing_errors():
            if other.study.protocol.calibration != first.study.protocol.calibration:
                raise SettingError(("protocol", "calibration"), "all data sets need the same sizes.")
    return replace(first, study=first.study.model_copy(update={"name": first.part.of}), part=None, parts=parts)


def _with_checked_baseline(study: Study, removed: list[str], overrides: Mapping[str, Any]) -> Study:
    """An override that removes the file's baseline model removes it as the baseline too."""
    baseline = study.compare.baseline
    if baseline is None or baseline in study.models:
        return study
    if baseline not in removed or "compare.baseline" in overrides:
        raise SettingError(
            ("compare", "baseline"), f"there is no model '{baseline}'. {suggest(baseline, study.models)}"
        )
    log.info(f"Without the baseline '{baseline}', all pairs of models are compared.")
    return study.model_copy(update={"compare": study.compare.model_copy(update={"baseline": None})})


def with_absolute_paths(loaded: Loaded) -> Loaded:
    """The same study for a process that works in another folder."""
    stated = loaded.study.stated()
    _anchor_paths(stated, Path.cwd())
    return replace(loaded, study=validate(Study, stated).model_copy(update={"sweep": loaded.study.sweep}))


def _check_limits(study: Study) -> None:
    """They are not in the schema, which also reads the studies that a workspace has stored."""
    sweep, protocol = study.sweep, study.protocol
    if sweep.trials > limits.TRIALS and not sweep.timeout:
        problem = limits.over_limit(sweep.trials, limits.TRIALS)
        raise SettingError(("sweep", "trials"), f"{problem} With sweep.timeout, any number will do.")
    for place, count, limit in (
        (("protocol", "repeats"), protocol.repeats, limits.REPEATS),
        (("protocol", "folds"), protocol.folds or 0, limits.REPEATS),
        (("sweep", "keep"), sweep.keep, limits.LEADERS),
        (("sweep", "confirm"), sweep.confirm, limits.LEADERS),
    ):
        with under(*place):
            limits.require_at_most(count, limit)


def _find_modules(study: Study, folder: Path) -> None:
    """Make users' classes beside the study importable, be they models or members."""
    models = json.dumps([study.plain()["models"], _optuna_choices(study)], ensure_ascii=False)
    packages = set(re.findall(r'"([\w-]+)[\w.-]*:\w+"', models)) | _dotted_packages(study)
    if packages:
        look_beside(folder)
    for name in sorted(packages - {"__main__"}):
        beside = PathFinder.find_spec(name, [str(folder)])
        if name in sys.modules:
            used = sys.modules[name].__spec__
        else:
            used = PathFinder.find_spec(name)
        if (
            beside
            and beside.origin
            and used
            and used.origin
            and Path(used.origin).resolve() != Path(beside.origin).resolve()
        ):
            log.warning(f"The module '{name}' comes from {used.origin}, and not from {beside.origin}. Rename one.")


def _optuna_choices(study: Study) -> list[Any]:
    sweep = study.sweep.plain()
    return [sweep["sampler"], sweep["pruner"]]


def _dotted_packages(study: Study) -> set[str]:
    """Callbacks, samplers and pruners can be named with dots, as in LightningCLI."""
    of_models = [[entry.trainer, entry.search] for entry in study.models.values()]
    sections = json.dumps([of_models, _optuna_choices(study)], ensure_ascii=False)
    return set(re.findall(r'"([A-Za-z_]\w*)(?:\.\w+)*\.[A-Z]\w*"', sections))


def _find(word: str) -> Path:
    shipped = shipped_studies()
    path = Path(word).expanduser()
    if zipfile.is_zipfile(path):
        raise UserError(f"{word} is a zip file. To run a pack again, unzip it, and run its study.yaml.")
    if path.is_file():
        return path
    if word not in shipped:
        raise UserError(f"{word}: no such file, and no shipped study. {suggest(word, shipped)}")
    return shipped[word]


def _anchor_paths(study: dict[str, Any], folder: Path) -> None:
    def anchored(word: Any) -> str:
        path = Path(str(word)).expanduser()
        return str(folder / path if (folder / path).exists() else Path(glob.escape(str(folder))) / path)

    def anchor_data(data: Any) -> Any:
        data = as_one_section(data)
        if not isinstance(data, dict):
            return data
        data |= {key: [anchored(word) for word in as_list(data[key])] for key in ("path", "events") if data.get(key)}
        named = as_list(data.get("channels"))
        if len(named) == 1 and is_montage_file(str(named[0])):
            data["channels"] = str(folder / Path(named[0]).expanduser())
        return data | ({"more": list(map(anchor_data, data["more"]))} if isinstance(data.get("more"), list) else {})

    study["data"] = anchor_data(study.get("data"))
    sets = study["datasets"] if isinstance(study.get("datasets"), dict) else {}
    for name, own in sets.items():
        own = {"data": own} if isinstance(own, str) else own
        if isinstance(own, dict) and own.get("data"):
            sets[name] = own | {"data": anchor_data(own["data"])}
    spelling = study.get("spelling")
    if isinstance(spelling, dict) and isinstance(spelling.get("language"), str):
        spelling["language"] = str(folder / Path(spelling["language"]).expanduser())
    for entry in study["models"].values() if isinstance(study.get("models"), dict) else ():
        transfer = entry.get("transfer") if isinstance(entry, dict) else None
        if isinstance(transfer, dict) and transfer.get("pretrained"):
            transfer["pretrained"] = anchored(transfer["pretrained"])
        if isinstance(transfer, dict) and transfer.get("data"):
            transfer["data"] = anchor_data(transfer["data"])


def _in_search(section: dict[str, Any], words: Sequence[str]) -> tuple[dict[str, Any], str]:
    """The mapping and the key that the words mean. A search's keys have dots of their own."""
    for count in range(len(words) - 1, 0, -1):
        inner = section.get(".".join(words[:count]))
        if isinstance(inner, dict):
            return _in_search(inner, words[count:])
    if len(words) > 1 and words[-1] in ("low", "high", "log", "step"):
        section[".".join(words[:-1])] = span = dict[str, Any]()
        return span, words[-1]
    return section, ".".join(words)


def _override(study: dict[str, Any], key: str, new: Any, document: Document) -> None:
    """Set a dotted key. Setting a whole model or data set to null removes it."""
    *parents, last = place = tuple(key.split("."))
    section = study
    for i, name in enumerate(parents):
        if i == 1 and parents[0] == "models" and isinstance(section.get(name), str):
            section[name] = {"kind": section[name]}
        if i == 1 and parents[0] == "datasets" and isinstance(section.get(name), str):
            section[name] = {"data": section[name]}
        if name == "data":
            section[name] = as_one_section(section.get(name))
        if name == "search" and section.get(name) == "default":
            section[name] = {"default": True}
        if not isinstance(section.get(name), dict):
            section[name] = {}
        section = section[name]
        if name == "search":
            section, last = _in_search(section, place[i + 1 :])
            break
    if parents in (["models"], ["datasets"]) and new is None:
        if last not in section:
            what = "model" if parents == ["models"] else "data set"
            raise UserError(f"--set {key}: there is no such {what}. {suggest(last, section)}")
        del section[last]
    elif len(place) == 3 and (parents[0], last) == ("models", "kind"):
        section |= with_plain_kind(section | {"kind": new})
    else:
        section[last] = plain_at(place, new)
    document.overridden.append(place)
