"""Whether a study that was run from a pack's file has met the same data, and given the same figures."""

import logging
from pathlib import Path
from typing import Any

from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.unpacking import MANIFEST
from p300lit.errors import counted, listing
from p300lit.files import read_json

log = logging.getLogger(__name__)
_SAME = 0.0005  # in AUC: what does not show in a table


def expected_of(stored: StoredStudy) -> dict[str, Any]:
    """What a pack notes for this check."""
    aucs = [[row["model"], row["subject"], row["calibration"], row["auc"]] for row in stored.rows()]
    return {"data": {key: stored.facts["data"].get(key) for key in ("key", "files")}, "auc": aucs}


def tell_of_agreement(stored: StoredStudy, folder: Path) -> None:
    """Says nothing unless `folder`, that of the study file, is this study's unzipped pack."""
    manifest = read_json(folder / MANIFEST)
    if not isinstance(manifest, dict) or manifest.get("study") != stored.name:
        return
    ours = expected_of(stored)
    for agrees, sentence in (_of_data(manifest["data"], ours["data"]), _of_figures(manifest, ours["auc"], stored)):
        log.log(logging.INFO if agrees else logging.WARNING, sentence)


def _of_data(theirs: dict[str, Any], ours: dict[str, Any]) -> tuple[bool, str]:
    if theirs["key"] == ours["key"]:
        return True, "Your data agree with the pack's."
    lacking = [name for name, content in theirs["files"].items() if content not in ours["files"].values()]
    added = [name for name, content in ours["files"].items() if content not in theirs["files"].values()]
    differences = [f"you lack its {listing(lacking, 4)}"] if lacking else []
    differences += [f"it lacks your {listing(added, 4)}"] if added else []
    how = " and ".join(differences) or "the files are the same, but their names or the settings of `data` are not"
    return False, f"Your data differ from the pack's: {how}."


def _of_figures(manifest: dict[str, Any], aucs: list[list[Any]], stored: StoredStudy) -> tuple[bool, str]:
    theirs, ours = ({tuple(row[:3]): row[3] for row in rows if row[3] is not None} for rows in (manifest["auc"], aucs))
    gaps = {key: abs(ours[key] - auc) for key, auc in theirs.items() if key in ours}
    differing, absent = [key for key, gap in gaps.items() if gap > _SAME], len(theirs) - len(gaps)
    if not (differing or absent):
        return True, f"Your figures agree with the pack's, in {counted(len(theirs), 'AUC')}."
    findings = [f"you lack {absent} of its {len(theirs)} AUCs"] if absent else []
    if differing:
        models = listing(dict.fromkeys(model for model, *_ in differing))
        findings.append(f"{counted(len(differing), 'AUC')} of {models} by up to {max(gaps.values()):.3f}")
    then = manifest["versions"] | (manifest.get("machine") or {})
    now = stored.facts["versions"] | stored.facts.get("machine", {})
    changed = [f"{name} {value}" for name, value in then.items() if now.get(name) != value]
    cause = f" Unlike yours, it ran with {listing(changed)}." if changed else ""
    return False, f"Your figures differ from the pack's: {' and '.join(findings)}.{cause}"
