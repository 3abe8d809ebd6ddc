"""What a workspace can lose without losing a result."""

from dataclasses import dataclass
from pathlib import Path

from p300lit.analysis.types import ModelResult
from p300lit.errors import UserError
from p300lit.files import DAMAGED, PARTIAL, DamagedFile, read_json
from p300lit.tracking.workspace import Workspace


@dataclass(frozen=True)
class Pile:
    title: str
    files: list[Path]

    @property
    def size(self) -> int:
        """Hard links to one file count once."""
        return sum({(stat.st_dev, stat.st_ino): stat.st_size for stat in map(Path.stat, self.files)}.values())


def _refuse_if_in_use(workspace: Workspace) -> None:
    if workspace.in_use():
        raise UserError(f"A study is running in {workspace.root}. Clean up when it has ended.")


def removable(workspace: Workspace) -> list[Pile]:
    """Weights stay if any result, of any revision, rests on them. The rest can be computed again."""
    if not workspace.marker.exists():
        raise UserError(f"{workspace.root} is not a p300lit workspace. Pass --workspace.")
    _refuse_if_in_use(workspace)
    results: list[ModelResult] = []
    for path in workspace.studies.glob("*/*.result.json"):
        result = read_json(path)
        if result is None:  # nothing tells which weights it needs
            raise DamagedFile(path)
        results.append(result)
    splits = [split for result in results for split in result["splits"]]
    needed = {key for split in splits for key in split["fits"]}
    weights = [path for path in workspace.fits.glob("*/*.weights.npz") if path.name.partition(".")[0] not in needed]
    leftovers = [path for folder in (workspace.fits, workspace.studies) for path in folder.glob(f"*/.*{PARTIAL}")]
    set_aside = [path for pattern in (DAMAGED, f"{DAMAGED}-[0-9]*") for path in workspace.root.rglob(f"*{pattern}")]
    return [
        Pile("Cached epochs", [path for path in workspace.cache.rglob("*") if path.is_file()]),
        Pile("Weights of losing trials and unfinished models", weights),
        Pile("Checkpoints of unfinished fits", list(workspace.fits.glob("*/*.checkpoint*.npz"))),
        Pile("Half-written files", leftovers),
        Pile("Damaged files that were set aside", [path for path in set_aside if path.is_file()]),
    ]


def remove(workspace: Workspace, piles: list[Pile]) -> None:
    _refuse_if_in_use(workspace)
    for pile in piles:
        for file in pile.files:
            file.unlink(missing_ok=True)
