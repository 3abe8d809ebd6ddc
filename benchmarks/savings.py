"""Whether `flashes_to_match` finds a planted saving, how often its interval covers, and how often it claims too much.

The scores are simulated along known calibration curves; the curves' reading and its tests are the product's own.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.judging import BETTER, WORSE
from p300lit.analysis.savings import Saving, Savings
from p300lit.analysis.stored_study import StoredStudy
from p300lit.scoring.metrics import auc
from p300lit.tracking.workspace import Workspace

SIZES, ALL, N_TEST = [0, 120, 240, 480, "all"], 900, 900
HALFWAY = 300  # flashes at which a model has learnt half of what it can


@dataclass(frozen=True)
class Design:
    """`head_start` is the number of flashes that pretraining is worth, so the true answer is `ALL` less that."""

    subjects: int
    head_start: int = 0


class Planted(StoredStudy):
    """A study that was never stored, of the models 'pretrained' and 'plain'."""

    def __init__(self, design: Design, rng: np.random.Generator, **compare: Any) -> None:
        super().__init__(Workspace(Path(tempfile.gettempdir(), "never-written")), "simulated")
        self.facts = {
            "study": {"compare": {"baseline": "plain"} | compare, "protocol": {"kind": "holdout"}},
            "data": {"subjects": list(range(design.subjects)), "speller": None},
            "models": {"pretrained": "", "plain": ""},
            "effort": {"all_flashes": ALL, "seconds_per_flash": 0.5},
        }
        self._splits: dict[str, list[dict]] = {"pretrained": [], "plain": []}
        for subject in range(design.subjects):
            self._record(str(subject), design, rng)

    def _record(self, subject: str, design: Design, rng: np.random.Generator) -> None:
        """Subjects differ in their signal and in how well each model suits them. Models share most of the noise."""
        label, shared = (np.arange(N_TEST) % 6 == 0).astype(int), rng.normal(size=N_TEST)
        several = design.subjects > 1
        signal = 2 * (1 + several * 0.15 * rng.normal())
        for model, head_start in (("pretrained", design.head_start), ("plain", 0)):
            suited, of_model = 1 + several * 0.02 * rng.normal(), rng.normal(size=N_TEST)
            for size in SIZES if model == "pretrained" else SIZES[1:]:
                flashes = ALL if size == "all" else size
                learnt = (flashes + head_start) / (flashes + head_start + HALFWAY)
                noise = 0.96 * shared + 0.2 * of_model + 0.2 * rng.normal(size=N_TEST)
                score = signal * suited * learnt * label + noise
                self._splits[model].append(
                    {"subject": subject, "calibration": size, "fold": "", "repeat": 0, "n_train": flashes}
                    | {"n_test": N_TEST, "label": label, "score": score, "test": {"auc": auc(label, score)}}
                )

    def definition(self, model: str) -> dict[str, Any]:
        return {"kind": "prior-lda"}

    def result(self, model: str) -> dict[str, Any]:
        return {"units": []}

    def scored_splits(self, model: str) -> list[dict]:
        return self._splits[model]


def savings_of(design: Design, count: int) -> list[Saving]:
    rng = np.random.default_rng(0)
    return [Savings(Comparisons(Planted(design, rng))).by_model["pretrained"] for _ in range(count)]


def measure(design: Design, count: int) -> dict[str, float]:
    """Counts over `count` studies, and the median estimate."""
    found, truth = savings_of(design, count), ALL - design.head_start
    never = float("inf")
    ends = [(never if one.low is None else one.low, never if one.high is None else one.high) for one in found]
    return {
        "median": float(np.median([never if one.flashes is None else one.flashes for one in found])),
        "covered": sum(low <= truth <= high for low, high in ends),
        "claimed": sum(high < ALL for _, high in ends),
        "curves differ": sum(one.curve_gain.verdict in (BETTER, WORSE) for one in found),
    }


def main() -> None:
    from common import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    count, rows = parser.parse_args().studies, []
    for subjects in (1, 5, 12):
        for head_start in (0, 600):
            found = measure(Design(subjects, head_start), count)
            median = f"{found['median']:.0f}" if np.isfinite(found["median"]) else "never"
            shares = [f"{found[key] / count:.1%}" for key in ("covered", "claimed", "curves differ")]
            rows.append([subjects, ALL - head_start, median, *shares])
    print_table(
        ["Subjects", "True flashes", "Median found", "Coverage", "Saving claimed", "Curves called different"], rows
    )


if __name__ == "__main__":
    main()
