"""What `p300lit run --dry-run` shows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from p300lit.errors import counted
from p300lit.limits import size_text
from p300lit.protocols.splits import Split
from p300lit.report.text.tables import Table, span_text

if TYPE_CHECKING:
    from p300lit.engine.dry_run import DryRun


def splits_table(splits: Sequence[Split]) -> Table:
    """A row for each subject and calibration size, with the flashes of one split."""
    groups: dict[tuple[str, int | str], list[Split]] = {}
    for split in splits:
        groups.setdefault((split.subject, split.calibration), []).append(split)
    rows = []
    for (subject, size), alike in groups.items():
        counts = [span_text([len(getattr(split, part)) for split in alike]) for part in ("train", "val", "test")]
        rows.append([subject, str(size), str(len(alike)), *counts])
    return Table(["Subject", "Calibration", "Splits", "Training", "Validation", "Test"], rows)


def fits_table(found: "DryRun") -> Table:
    rows = []
    for forecast in found.forecasts:
        fits = f"about {forecast.fits:,}" if forecast.trials else f"{forecast.fits:,}"
        trials = f"{forecast.trials:,}" if forecast.trials else "-"
        rows.append([forecast.model, trials, fits, f"{forecast.stored:,}", duration_text(forecast.seconds)])
    return Table(["Model", "Trials", "Fits", "Stored", "Time on one core"], rows)


def estimate_sentence(found: "DryRun") -> str:
    return (
        f"With {counted(found.workers, 'worker')}, expect about {duration_text(found.seconds)} and "
        f"{size_text(found.memory)} of memory. This comes from timing small parts of a few fits, and can be off by a "
        "factor of two. Nothing was trained to its end."
    )


def duration_text(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"
