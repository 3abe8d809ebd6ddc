"""The studies that come with p300lit."""

from pathlib import Path

# These name a public data set, and take other recordings in its place.
_FOR_ANY_DATA = ("frozen-transfer", "transfer-sweep")


def shipped_studies() -> dict[str, Path]:
    """They lie inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parents[2]
    if (package / "studies").is_dir():
        folder = package / "studies"
    else:
        folder = package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def takes_any_data(path: Path) -> bool:
    """Whether this is such a shipped study itself, and not a user's copy."""
    return path.stem in _FOR_ANY_DATA and path == shipped_studies()[path.stem]
