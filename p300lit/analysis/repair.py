"""Finding a workspace's damaged files before a run. They are set aside, and the run then makes them anew."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from p300lit.analysis.part_list import PART_LIST
from p300lit.analysis.stored_study import StoredStudy
from p300lit.errors import UserError, counted, listing
from p300lit.files import DAMAGED, DamagedFile, read_bundle, read_json, safe_name, set_aside, twin_of, write_json
from p300lit.tracking.databases import STORES, is_damaged, logs_of
from p300lit.tracking.workspace import Workspace

log = logging.getLogger(__name__)

_AFTERMATH = {
    "mlflow.db": "This study's runs and models are logged again, and those of other studies when they run. Notes and "
    "tags typed into the UI, the model registry and the runs of earlier revisions cannot be rebuilt.",
    "optuna.db": "Each study's searches are restored from its own list of trials when it runs. Queued trials, notes "
    "from the dashboard and the searches of earlier revisions cannot be rebuilt.",
}
_FROM_COPY = "It is restored from its copy."
_FROM_FITS = "It is made again from the stored fits."


def require_whole(workspace: Workspace, name: str) -> None:
    """For commands that only read one of the stores."""
    if workspace.marker.exists() and read_json(workspace.marker) is None:
        raise DamagedFile(workspace.marker)
    path = workspace.root / name
    if path.exists() and is_damaged(path):
        raise DamagedFile(path)


def repair(workspace: Workspace, study: str, parts: Sequence[str] = ()) -> None:
    if not workspace.studies.is_dir():
        return
    with workspace.lock("repair"):
        stored = StoredStudy(workspace, study)
        findings = [*_twins(workspace.marker, "The stores take this for another workspace, and start anew.")]
        findings += _stores(workspace, stored)
        if not workspace.in_use(study):  # otherwise its files are changing
            findings += _twins(stored.folder / PART_LIST, "Parts that the study no longer has are not listed again.")
            for one in (StoredStudy(workspace, name) for name in (study, *parts)):
                findings += _twins(one.folder / "study.json", "The list of earlier revisions cannot be rebuilt.")
                findings += _results(one) if one.exists else []
            findings += Artifacts(stored).damaged()
    for finding in findings:
        log.warning(finding)


def _kept(path: Path, aftermath: str) -> str:
    """Sets the file aside, and says so."""
    if not path.exists():
        return f"{path} is missing. {aftermath}"
    return f"{path} is damaged, and is kept as {set_aside(path).name}. {aftermath}"


def _twins(path: Path, without_copy: str) -> Iterator[str]:
    if read_json(path) is not None:
        return
    copy = read_json(twin_of(path))
    if copy:
        yield _kept(path, _FROM_COPY)
        write_json(path, copy)
    elif path.exists():
        yield _kept(path, without_copy)


def _stores(workspace: Workspace, stored: StoredStudy) -> Iterator[str]:
    for name in STORES:
        path = workspace.root / name
        if not path.exists():
            if name in Artifacts(stored).recorded.get("stores", []):
                yield _kept(path, _AFTERMATH[name])
            continue
        if not is_damaged(path):
            continue
        if workspace.in_use():
            raise UserError(f"{path} is damaged. End the commands that use this workspace, and run the study again.")
        for write_ahead in logs_of(path):
            set_aside(write_ahead)
        yield _kept(path, _AFTERMATH[name])


def _is_bundle(path: Path) -> bool:
    try:
        read_bundle(path)
    except DamagedFile:
        return False
    return True


def _results(stored: StoredStudy) -> Iterator[str]:
    for path in stored.unreadable():
        yield _kept(path, _FROM_FITS)
    for model, signature in stored.facts["models"].items():
        predictions = stored.path(signature, "predictions.npz")
        if (predictions.exists() or stored.result(model)) and not _is_bundle(predictions):
            yield _kept(predictions, _FROM_FITS)
        for key in stored.decoder_fits(model):
            weights = stored.workspace.fit_file(key, "weights")
            if not _is_bundle(weights):
                # On another machine the same fit can round otherwise, so its scores go with its weights.
                for part in ("outcome", "scores-*"):
                    for derived in weights.parent.glob(stored.workspace.fit_file(key, part).name):
                        derived.unlink()
                yield _kept(weights, f"This fit of {model} is trained again.")


class Artifacts:
    """The files that a study has logged to the workspace's MLflow store, with their sizes when its last run ended."""

    def __init__(self, stored: StoredStudy) -> None:
        self.workspace, self.path = stored.workspace, stored.folder / "artifacts.json"
        self.folder = stored.workspace.artifacts / safe_name(stored.name)
        self.recorded = read_json(self.path) or {}

    @property
    def need_logging(self) -> bool:
        return bool(self.recorded.get("damaged"))

    def damaged(self) -> Iterator[str]:
        """A run's or a model's folder that is gone as a whole was deleted by the user, and stays so."""
        lost = []
        for name, size in self.recorded.get("sizes", {}).items():
            path = self.folder / name
            is_cut = path.exists() and path.stat().st_size < size
            if is_cut or (not path.exists() and self._home(path).exists()):
                lost.append(path)
        if not lost:
            return
        write_json(self.path, {"damaged": True})
        for path in filter(Path.exists, lost):
            set_aside(path)
        yield (
            f"Missing or damaged: {listing(lost, 3)}. What is left of {counted(len(lost), 'such file')} is kept as "
            f"*{DAMAGED}. The current results' artifacts are logged again; those of earlier ones cannot be rebuilt."
        )

    def _home(self, path: Path) -> Path:
        """The folder `artifacts` of the file's run or logged model."""
        return next((folder for folder in path.parents if folder.name == "artifacts"), path.parent)

    def forget(self) -> None:
        """Before a run changes them."""
        if self.path.exists() and not self.need_logging:
            self.path.unlink(missing_ok=True)

    def record(self) -> None:
        files = (path for path in self.folder.rglob("*") if path.is_file() and DAMAGED not in path.name)
        sizes = {path.relative_to(self.folder).as_posix(): path.stat().st_size for path in files}
        stores = [name for name in STORES if (self.workspace.root / name).exists()]
        write_json(self.path, {"sizes": sizes, "stores": stores})
