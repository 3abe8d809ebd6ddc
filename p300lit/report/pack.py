"""A study as one zip file, to hand over: its settings, results and report, without EEG or paths of this machine."""

import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import yaml

from p300lit.analysis.finding import study_named
from p300lit.analysis.invocation import invocation
from p300lit.analysis.local_paths import with_portable_paths, without_folders
from p300lit.analysis.part_list import record_parts
from p300lit.analysis.predictions import prediction_table
from p300lit.analysis.reproduction import expected_of
from p300lit.analysis.results import result_rows
from p300lit.analysis.rows import size_order
from p300lit.analysis.selection import decoder_subjects
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.unpacking import FORMAT, MANIFEST, STUDY_FILE, folder_in_pack
from p300lit.data.settings import Data
from p300lit.errors import UserError, counted
from p300lit.files import atomic, read_json, safe_name, write_json, write_text
from p300lit.migrations import stated_preprocessing, with_settled_notes
from p300lit.models import LABEL_FREE
from p300lit.report.figures.reliance import reliance
from p300lit.report.page import write_page
from p300lit.settings import validate
from p300lit.study.parts import SECTIONS
from p300lit.study.schema import Sweep
from p300lit.study.yaml_file import StudyDumper
from p300lit.sweep.listing import trial_rows
from p300lit.text import to_csv
from p300lit.tracking.workspace import Workspace

_ERP_FILES = ("erp.npz", "responses.npz")
_OF_DECODERS = ("weights", "cut", "other_cuts", "scope")
_README = """\
The study '{name}', as `p300lit pack` has written it.

report.html is its report. results.csv, trials.csv and predictions.csv hold its figures, and pack.json the hashes of its
recordings and the versions that it ran with. `p300lit results`, `report` and `compare` read this zip file as it is.

To repeat the study, unzip this, put the recordings where study.yaml looks for them (or add --set data.path=FOLDER), and
run `p300lit run study.yaml`. It then says whether your data and your figures agree with these.

{of_people}
"""


def write_pack(stored: StoredStudy, out: Path, *, erps: bool, decoders: bool, trust: bool) -> str:
    """Returns a sentence on what in it derives from people."""
    if not stored.require_workspace("pack").results():
        raise UserError(f"The study '{stored.name}' has no results yet.")
    of_people = _of_people(stored, erps=erps, decoders=decoders)
    with tempfile.TemporaryDirectory(prefix="p300lit-") as scratch:
        root, top = Path(scratch, "workspace"), Path(scratch, "pack")
        write_json(root / MANIFEST, {})
        parts = [_copy(part, root, erps=erps) for part in stored.parts]
        record_parts(Workspace(root), stored.name, [part.name for part in parts])
        packed = study_named(Workspace(root), stored.name)
        for number, part in enumerate(parts):
            shutil.copytree(part.folder, top / folder_in_pack(number))
        write_json(top / MANIFEST, _manifest(packed))
        write_text(top / "README.txt", _README.format(name=stored.name, of_people=of_people))
        write_text(top / "study.yaml", _study_file(packed))
        _write_tables(packed, top)
        write_page(packed, top / "report.html", None)
        for dataset, of_set in stored.sets.items() if decoders else ():
            _write_decoders(of_set.parts[0], top / "decoders" / (safe_name(dataset) if dataset else ""), trust)
        with atomic(out) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(filter(Path.is_file, top.rglob("*"))):
                archive.write(path, path.relative_to(top))
    return of_people


def _of_people(stored: StoredStudy, *, erps: bool, decoders: bool) -> str:
    held = [
        f"the names of {counted(len(stored.facts['data']['subjects']), 'subject')} and of their files",
        "the label and score of each test flash",
    ]
    if stored.facts["data"]["speller"]:
        held.append("the text that they spelled")
    if erps:
        held.append("each one's ERP")
    if decoders:
        held.append("decoders, with statistics of their signal")
    return f"It has no EEG. Of what derives from people, it holds: {'; '.join(held)}."


def _copy(stored: StoredStudy, root: Path, *, erps: bool) -> StoredStudy:
    """The current revisions of the study's models, in a workspace of their own."""
    for model in stored.results():  # a pack has no fits to measure this with
        reliance(stored, model, max((unit["calibration"] for unit in stored.units(model)), key=size_order))
    facts = with_settled_notes(stored.workspace.root, stored.folder, stored.facts)
    facts["study"], folders = with_portable_paths(facts["study"])
    facts["history"] = {model: [facts["history"][model][stored.revision(model) - 1]] for model in facts["models"]}
    folders += [str(Path.cwd()), str(stored.workspace.root), str(Path.home()), invocation(stored).get("folder", "")]

    target = root / "studies" / safe_name(stored.name)
    write_json(target / "study.json", without_folders(facts, folders))
    write_json(target / "invocation.json", {"preprocess": _stated_preprocessing(stored)})
    of_models = [path for signature in facts["models"].values() for path in stored.folder.glob(f"{signature}.*")]
    for path in [*of_models, *(stored.folder / name for name in _ERP_FILES if erps)]:
        if not (STUDY_FILE.fullmatch(path.name) and path.exists()):
            continue
        if path.suffix == ".npz":
            shutil.copyfile(path, target / path.name)
        elif (content := read_json(path)) is not None:
            write_json(target / path.name, without_folders(_without_decoders(content), folders))
    return StoredStudy(Workspace(root), stored.name)


def _without_decoders(content: dict[str, Any]) -> dict[str, Any]:
    """A result's units keep of their decoders only how they were cut and tested, and nothing that was learnt."""
    units = [
        unit | {"decoder": {key: value for key, value in unit["decoder"].items() if key in _OF_DECODERS}}
        for unit in content.get("units", [])
    ]
    return content | {"units": units} if units else content


def _stated_preprocessing(stored: StoredStudy) -> list[str]:
    given = invocation(stored)
    if "preprocess" in given:
        return given["preprocess"]
    each = (stated_preprocessing(stored.facts, model, stored.definition(model)) for model in stored.facts["models"])
    return list(dict.fromkeys(key for keys in each for key in keys))


def _manifest(packed: StoredStudy) -> dict[str, Any]:
    facts = packed.facts
    software = {"versions": facts["versions"], "machine": facts.get("machine")}
    parts = [part.name for part in packed.parts if part is not packed]
    return {"pack_format": FORMAT, "study": packed.name, "parts": parts, **software, **expected_of(packed)}


def _study_file(packed: StoredStudy) -> str:
    by_set = {name: _stated(of_set.parts[0]) for name, of_set in packed.sets.items()}
    seeds = packed.seeds
    stated = next(iter(by_set.values())) | {"name": packed.name, "seed": seeds if len(seeds) > 1 else seeds[0]}
    if None not in by_set:
        stated = {key: value for key, value in stated.items() if key not in SECTIONS}
        stated["datasets"] = {name: {key: own[key] for key in SECTIONS if key in own} for name, own in by_set.items()}
    return yaml.dump(stated, Dumper=StudyDumper, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _stated(packed: StoredStudy) -> dict[str, Any]:
    """The study of one part, without the defaults that would count as the user's word if they were stated."""
    study = packed.facts["study"]
    models = {
        name: {key: value for key, value in entry.items() if value or (key == "transfer" and value is not None)}
        for name, entry in study["models"].items()
    }
    content = study | {
        "data": validate(Data, study["data"]).identity(),
        "preprocess": {key: study["preprocess"].get(key, False) for key in invocation(packed)["preprocess"]},
        "models": models,
        "sweep": Sweep(**study["sweep"]).identity(),
    }
    return {key: value for key, value in content.items() if value not in (None, "", {})}


def _write_tables(packed: StoredStudy, folder: Path) -> None:
    write_text(folder / "results.csv", to_csv(result_rows(packed)))
    write_text(folder / "predictions.csv", to_csv(prediction_table(packed).to_dict("records")))
    if packed.searched_models():
        write_text(folder / "trials.csv", to_csv(trial_rows(packed)))


def _write_decoders(stored: StoredStudy, folder: Path, trust: bool) -> None:
    from p300lit.analysis.winner import winning_decoder  # loads torch

    for model, result in stored.results().items():
        if stored.definition(model).get("kind") in LABEL_FREE:
            continue
        for subject in decoder_subjects({model: result}):
            winning_decoder(stored, model, subject, trust).save(
                folder / safe_name(model) / f"{safe_name(subject)}.p300"
            )
