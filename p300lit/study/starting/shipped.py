"""The studies that come with p300lit."""

from pathlib import Path

# These name a public data set, and take other recordings in its place.
FOR_ANY_DATA = ("frozen-transfer", "transfer-sweep")


def shipped_studies() -> dict[str, Path]:
    """They lie inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parents[2]
    if (package / "studies").is_dir():
        folder = package / "studies"
    else:
        folder = package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
