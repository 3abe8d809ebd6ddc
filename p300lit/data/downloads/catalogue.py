"""Where the papers' public data sets are published, and where they are kept once fetched."""

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Published:
    """`addresses` are folders that hold the files, or with a `doi` a Dataverse, which also gives their checksums."""

    files: tuple[str, ...]
    addresses: tuple[str, ...]
    licence: str
    citation: str
    doi: str | None = None


CATALOGUE = {
    "gtn": Published(
        ("VarekaGTNEpochs.mat",),
        ("https://dataverse.harvard.edu",),
        "see https://doi.org/10.7910/DVN/G9RRLN",
        "Mouček et al. 2017, doi:10.1038/sdata.2016.121; the epochs are Vařeka's, doi:10.7910/DVN/G9RRLN",
        doi="10.7910/DVN/G9RRLN",
    ),
    "bnci2015-003": Published(
        tuple(f"s{number}.mat" for number in range(1, 11)),
        ("https://lampx.tugraz.at/~bci/database/003-2015", "http://bnci-horizon-2020.eu/database/data-sets/003-2015"),
        "CC BY-NC-ND 4.0",
        "Guger et al. 2009, doi:10.1016/j.neulet.2009.06.045",
    ),
}


def folder_of(name: str) -> Path:
    """P300LIT_DOWNLOADS, or else the system's folder for caches."""
    import pooch

    return Path(os.environ.get("P300LIT_DOWNLOADS") or pooch.os_cache("p300lit")).expanduser() / name


def fetched(name: str) -> Path | None:
    """The data set's folder if it is whole. A part would pass for all of it in a study."""
    if name not in CATALOGUE:
        return None
    folder = folder_of(name)
    is_whole = all((folder / file).is_file() for file in CATALOGUE[name].files)
    return folder if is_whole else None
