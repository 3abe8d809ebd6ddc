"""Channel names from a montage file."""

import re
from pathlib import Path

from p300lit.errors import UserError
from p300lit.text import read_text

SUFFIXES = (".txt", ".tsv", ".csv", ".loc", ".locs", ".eloc", ".ced", ".sfp", ".xyz", ".elp", ".elc", ".bvef")
_TITLES = {"name", "names", "label", "labels", "site", "electrode", "electrodes", "channel", "channels", "ch_name"}
_LANDMARK = re.compile(r"fid.*|nasion|nas|lpa|rpa|headshape", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]\.?(e[-+]?[0-9]+)?|n/a", re.IGNORECASE)


def is_montage_file(word: str) -> bool:
    return Path(word).suffix.lower() in SUFFIXES


def montage_names(path: Path) -> list[str]:
    """The electrodes in the file's order: a list of names, or a table with a column of them."""
    if not path.is_file():
        raise UserError(f"{path}: no such montage file.")
    if path.suffix.lower() in (".elc", ".bvef"):
        import mne

        try:
            return list(mne.channels.read_custom_montage(path).ch_names)
        except Exception as error:  # its parsers raise errors of every type
            raise UserError(f"{path}: not a montage that MNE can read ({error}).") from error
    lines = [line for line in read_text(path)[0].splitlines() if line.strip(" \t,;") and line.lstrip()[0] not in "#%/"]
    rows = [[cell.strip("\"'") for cell in re.findall(r'"[^"]*"|[^\s,;]+', line)] for line in lines]
    words = []
    for row in rows:
        text = [cell for cell in row if not _NUMBER.fullmatch(cell)]
        if text:
            words.append(text)
    title = next((i for i, row in enumerate(words[:5]) if _TITLES & {cell.lower() for cell in row}), -1)
    words = words[title + 1 :]
    # The column of names is the first whose words all differ; another may give each channel's type.
    columns = words  # a single line holds all the names
    if len(words) != 1:
        columns = [[row[0] for row in words], [row[-1] for row in words]]
    names = next((column for column in columns if len(set(column)) == len(column)), [])
    names = [name for name in names if not _LANDMARK.fullmatch(name)]
    if not names:
        raise UserError(f"{path}: found no column of distinct channel names. Put one name on each line.")
    return names
