"""Deleting a study, with all that no other study uses.

Its folder is moved aside first, and goes last. So after a kill the study is gone from every list, and what is left of
it says how to finish.
"""

import shutil
from pathlib import Path

from p300lit.analysis.disposable_files import Pile
from p300lit.analysis.finding import find_study
from p300lit.analysis.part_list import PART_LIST, read_part_list
from p300lit.analysis.stored_study import LEDGER
from p300lit.errors import UserError, listing
from p300lit.files import DamagedFile, Ledger, read_either, read_json, safe_name
from p300lit.tracking.workspace import Workspace


class Deletion:
    """That of one study. `storage` and `tracking_uri` are as it was run with."""

    def __init__(self, workspace: Workspace, study: str, storage: str | None, tracking_uri: str | None) -> None:
        self.workspace, self.study, self.storage, self.tracking_uri = workspace, study, storage, tracking_uri
        self.home, self.aside = workspace.studies / safe_name(study), workspace.root / "deleting" / safe_name(study)
        self.artifacts = workspace.artifacts / safe_name(study)

    @classmethod
    def find(cls, workspace: Workspace, word: str, storage: str | None, tracking_uri: str | None) -> "Deletion":
        """The word may also name a study that was deleted in part, or that only `p300lit.objective` has used."""
        named = cls(workspace, word, storage, tracking_uri)
        if named.has_begun or any((named.home / file).exists() for file in ("objective.json", PART_LIST)):
            return named
        stored = find_study(workspace, word).require_workspace("delete")
        if "part_of" in stored.facts:
            raise UserError(
                f"'{stored.name}' is a part of the study '{stored.facts['part_of']}', and goes only with it."
            )
        return cls(workspace, stored.name, storage, tracking_uri)

    @property
    def has_begun(self) -> bool:
        return self.aside.exists()

    @property
    def _folder(self) -> Path:
        return self.aside if self.has_begun else self.home

    def _parts(self) -> dict[str, Path]:
        """The folder of each part that the study ever had, by its name."""
        return {name: self.workspace.studies / safe_name(name) for name in read_part_list(self._folder)["ever"]}

    def check(self) -> None:
        from p300lit.tracking.removal import registered_models  # loads MLflow

        self._require_rest()
        registered = registered_models(self.workspace, self.tracking_uri, self.study)
        if registered:
            raise UserError(
                f"MLflow's registry serves {listing(registered)} from the files of '{self.study}'. Delete those "
                "versions first. Nothing was removed."
            )

    def _require_rest(self) -> None:
        if self.workspace.in_use():  # another study may be about to use a fit of this one
            raise UserError(f"A study is running in {self.workspace.root}. Delete '{self.study}' when it has ended.")

    def piles(self) -> list[Pile]:
        folders = [self._folder, *self._parts().values()]
        others = [other for other in self.workspace.studies.glob("*/") if other not in folders]
        fits, cached = list(self.workspace.fits.glob("*/*")), list(self.workspace.cache.glob("*.*"))
        if others:
            own = {key for folder in folders for key in _keys_used_in(folder, strict=False)}
            unshared = own - {key for other in others for key in _keys_used_in(other)}
            fits, cached = ([path for path in paths if _key_of(path) in unshared] for paths in (fits, cached))
        return [
            Pile("Results and trials", [file for folder in folders for file in _files_in(folder)]),
            Pile("MLflow's artifacts", _files_in(self.artifacts)),
            Pile("Fits that no other study uses", fits),
            Pile("Cached epochs that no other study uses", list(filter(Path.is_file, cached))),
        ]

    def carry_out(self) -> None:
        from p300lit.tracking.removal import remove_experiment, remove_searches  # loads MLflow

        self._require_rest()
        self.workspace.prepare()
        if not self.has_begun:
            self.aside.parent.mkdir(exist_ok=True)
            self.home.rename(self.aside)
        for name in (self.study, *self._parts()):
            remove_searches(self.workspace, self.storage, name)
        remove_experiment(self.workspace, self.tracking_uri, self.study, self.aside)
        _, _, fits, cached = self.piles()
        for file in (*fits.files, *cached.files):
            file.unlink(missing_ok=True)
        for folder in filter(Path.exists, (self.artifacts, *self._parts().values(), self.aside)):
            shutil.rmtree(folder)


def _files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def _key_of(path: Path) -> str:
    return path.name.partition(".")[0]


def _keys_used_in(folder: Path, *, strict: bool = True) -> set[str]:
    """Of a study's fits and cached data. If `strict`, a result that cannot be read is an error."""
    keys = Ledger(folder / LEDGER).keys()
    facts = read_either(folder / "study.json")
    if facts:
        keys.add(facts["data"]["key"])
    for path in folder.glob("*.result.json"):
        result = read_json(path)
        if result is None and strict:  # nothing tells which fits it needs
            raise DamagedFile(path)
        keys.update(key for split in (result or {}).get("splits", []) for key in (*split["fits"], split["data"]))
    return keys
