"""The studies that come with p300lit."""

from pathlib import Path


def shipped_studies() -> dict[str, Path]:
    """They lie inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parents[1]
    if (package / "studies").is_dir():
        folder = package / "studies"
    else:
        folder = package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
