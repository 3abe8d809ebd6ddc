"""How often comparisons call equal models different, how often they find a real lead, and whether intervals cover.

The recordings are simulated, and the models are small linear ones; splits and comparisons are the product's own.
`--real` also compares OCLNN with itself under other seeds, on bci2-iib.
"""

import argparse
import tempfile
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import p300lit
from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.finding import find_study
from p300lit.analysis.stored_study import StoredStudy
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import make_splits
from p300lit.scoring.metrics import auc
from p300lit.tracking.workspace import Workspace

FEATURES, SIGNAL, CODES = 5, 0.45, 12
HOLDOUT = {"kind": "holdout", "test": {"session": "0"}}


@dataclass(frozen=True)
class Design:
    """A session has `characters` of `rounds` x 12 flashes, a sixth of them targets. Sessions and subjects differ in
    how well each model suits them, by 30% of the signal."""

    protocol: dict[str, Any]
    subjects: int = 1
    sessions: int = 2
    characters: int = 5
    rounds: int = 10
    speller: bool = False  # whether the event table tells the characters
    average: tuple[int, int] = (1, 1)
    overlap: float = 0.0  # the correlation of one flash's noise with the next one's
    attention: float = 0.0  # how much each model's signal varies between characters
    seed_noise: float = 0.0  # above 0, both models are the same network, with this much noise in its weights
    seeds: int = 1  # of the study


POOLED_BY_SUBJECT = {"kind": "monte-carlo", "group": "subject", "repeats": 5}
DESIGNS = {
    "One split": Design(HOLDOUT),
    "One split, overlapping flashes": Design(HOLDOUT, overlap=0.8),
    "One split, 3 characters that differ": Design(HOLDOUT, characters=3, speller=True, attention=0.4),
    "One split, 10 characters that differ": Design(HOLDOUT, characters=10, speller=True, attention=0.4),
    "Averages of 5, characters unknown": Design(HOLDOUT, characters=10, average=(5, 5)),
    "Averages of 2 and 5, characters unknown": Design(HOLDOUT, characters=10, average=(2, 5)),
    "Averages of 5 against none, characters unknown": Design(HOLDOUT, characters=10, average=(5, 1)),
    "Averages of 5, 10 characters": Design(HOLDOUT, characters=10, speller=True, average=(5, 5)),
    "Monte-Carlo, 10 repeats": Design({"kind": "monte-carlo", "repeats": 10}, sessions=1),
    "Monte-Carlo by subject, 5 of 20 test": Design(POOLED_BY_SUBJECT, 20, 1, 2),
    "Network against itself, 2 repeats": Design(HOLDOUT | {"repeats": 2}, characters=10, seed_noise=0.5),
    "Network against itself, 3 repeats": Design(HOLDOUT | {"repeats": 3}, characters=10, seed_noise=0.5),
    "Network against itself, 10 repeats": Design(HOLDOUT | {"repeats": 10}, characters=10, seed_noise=0.5),
    "Erratic network against itself, 2 repeats": Design(HOLDOUT | {"repeats": 2}, characters=10, seed_noise=1.5),
    "Erratic network against itself, 3 repeats": Design(HOLDOUT | {"repeats": 3}, characters=10, seed_noise=1.5),
    "Network against itself, 5 folds": Design({"kind": "k-fold", "folds": 5, "repeats": 1}, sessions=1, seed_noise=0.5),
    "10 folds, 5 repeats": Design({"kind": "k-fold"}, sessions=1),
    "5 folds of one character, 5 repeats": Design(
        {"kind": "k-fold", "folds": 5}, sessions=1, speller=True, attention=0.4
    ),
    "Cross-session, 3 sessions, 5 repeats": Design({"kind": "cross-session", "repeats": 5}, sessions=3),
    "Cross-subject, 5 folds of 20": Design({"kind": "cross-subject", "folds": 5}, 20, 1, 2),
    "Cross-subject, each of 10": Design({"kind": "cross-subject"}, 10, 1, 2),
    "5 subjects": Design(HOLDOUT, 5, characters=2),
    "10 subjects": Design(HOLDOUT, 10, characters=2),
    "10 subjects, network against itself": Design(HOLDOUT, 10, characters=2, seed_noise=0.5),
    "Network against itself, 3 seeds": Design(HOLDOUT, characters=10, seed_noise=0.5, seeds=3),
    "Monte-Carlo, 3 seeds": Design({"kind": "monte-carlo", "repeats": 2}, sessions=1, seeds=3),
    "5 folds, 3 seeds": Design({"kind": "k-fold", "folds": 5, "repeats": 1}, sessions=1, seeds=3),
    "5 subjects, network against itself, 3 seeds": Design(HOLDOUT, 5, characters=2, seed_noise=0.5, seeds=3),
}


class InMemory(StoredStudy):
    """A study's record that was never stored. `models` gives each one's definition and scored splits."""

    def __init__(self, facts: dict[str, Any], models: dict[str, tuple[dict, list[dict]]]) -> None:
        super().__init__(Workspace(Path(tempfile.gettempdir(), "never-written")), "simulated")
        self.facts, self.models = facts | {"models": dict.fromkeys(models, "")}, models

    def definition(self, model: str) -> dict[str, Any]:
        return self.models[model][0]

    def result(self, model: str) -> dict[str, Any]:
        return {"units": []}

    def scored_splits(self, model: str) -> list[dict]:
        return self.models[model][1]


class World:
    """One design's event table and splits, from which any number of studies can be drawn."""

    def __init__(self, design: Design, seed: int = 0) -> None:
        self.design, self.rng, d = design, np.random.default_rng(seed), design
        places = np.array(list(product(*map(range, (d.subjects, d.sessions, d.characters, d.rounds, CODES)))))
        self.subject, session, character, self.round, _ = places.T
        self.stimulus = np.concatenate([self.rng.permutation(CODES) for _ in range(len(places) // CODES)])
        self.recording = self.subject * d.sessions + session
        self.character, self.label = self.recording * d.characters + character, (self.stimulus < 2).astype(int)
        events = pd.DataFrame({"subject": self.subject.astype(str), "session": session.astype(str), "run": "1"})
        events = events.assign(recording=self.recording, onset=np.arange(len(places)), label=self.label)
        events = events.assign(character=character if d.speller else -1, dropped="", part="")
        protocol = Protocol.model_validate(d.protocol)
        self.splits = [(n, split) for n in range(d.seeds) for split in make_splits(events, protocol, seed + n, 0.8)]
        self.facts = {
            "study": {"seed": seed, "compare": {"test": "auto", "alpha": 0.05}, "protocol": protocol.plain()},
            "data": {"subjects": list(range(d.subjects)), "speller": d.speller},
        }

    def _features(self, strength: float, average: int) -> np.ndarray:
        d, rng = self.design, self.rng
        noise = rng.normal(size=(len(self.label), FEATURES))
        noise = signal.lfilter([np.sqrt(1 - d.overlap**2)], [1, -d.overlap], noise, axis=0)
        gain = 1 + d.attention * rng.normal(size=self.character.max() + 1)[self.character]
        if d.subjects > 1 or d.protocol["kind"] == "cross-session":
            gain = gain + 0.3 * rng.normal(size=self.recording.max() + 1)[self.recording]
        # Dividing by the root keeps the AUC the same for any length of average.
        x = noise + (SIGNAL * strength / np.sqrt(average) * gain * self.label)[:, None]
        if average == 1:
            return x
        block = (self.character * CODES + self.stimulus) * d.rounds + self.round // average
        return np.column_stack([np.bincount(block, column)[block] for column in x.T]) / np.sqrt(average)

    def _scored(self, x: np.ndarray, seed_noise: float) -> list[dict]:
        scored = []
        for seed, split in self.splits:
            refit = self.facts["study"]["protocol"]["refit"] and not seed_noise
            learnt, test = np.r_[split.train, split.val] if refit else split.train, split.test
            weights = x[learnt][self.label[learnt] == 1].mean(axis=0) - x[learnt][self.label[learnt] == 0].mean(axis=0)
            score = (x[test] * (weights + seed_noise * SIGNAL * self.rng.normal(size=FEATURES))).sum(axis=1)
            character = self.character[test] if self.design.speller else np.full(len(test), -1)
            scored.append(
                {name: getattr(split, name) for name in ("subject", "calibration", "fold", "repeat")}
                | {"n_train": len(split.train) + len(split.val), "n_test": len(test), "row": test}
                | {"label": self.label[test], "score": score, "test": {"auc": auc(self.label[test], score)}}
                | {"subject_index": self.subject[test], "character": character}
                | ({"seed": seed} if self.design.seeds > 1 else {})
            )
        return scored

    def study(self, strength: float = 1.0) -> Comparisons:
        """Models 'a' and 'b', which are equal unless `strength` scales the signal that 'a' gets."""
        d = self.design
        features = [self._features(strength, d.average[0]), self._features(1, d.average[1])]
        if d.seed_noise:
            features[0] = features[1] + SIGNAL * (strength - 1) * self.label[:, None]
        definition = {"kind": "oclnn", "max_epochs": 30} if d.seed_noise else {"kind": "blda"}
        models = {
            name: (definition | {"preprocess.average": average}, self._scored(x, d.seed_noise))
            for name, x, average in zip("ab", features, d.average, strict=True)
        }
        return Comparisons(InMemory(self.facts, models))

    def measure(self, count: int, strength: float = 1.0) -> dict[str, Any]:
        """Counts over `count` studies. An interval covers if it holds the mean AUC of them all."""
        pairs, intervals = [], []
        for _ in range(count):
            study = self.study(strength)
            pairs += study.pairs(subjects=False)
            intervals.append(study.intervals("all")["b"])
        truth = np.mean([one.mean for one in intervals])
        return {
            "called": sum(pair["significant"] and (strength == 1 or pair["model"] == "a") for pair in pairs),
            "lead": np.mean([pair["difference"] * (1 if pair["model"] == "a" else -1) for pair in pairs]),
            "covered": sum(one.low is not None and one.low <= truth <= one.high for one in intervals),
            "pairs": pairs,
        }


def against_itself(stored: StoredStudy, model: str, repeats: int, most: int = 300) -> tuple[int, int]:
    """Deal a model's repeats to two models of `repeats` each: how many deals are called different, and of how many."""
    splits, rng = stored.scored_splits(model), np.random.default_rng(0)
    deals = [rng.permutation(len(splits))[: 2 * repeats] for _ in range(most)]
    called = []
    for deal in combinations(range(len(splits)), 2) if repeats == 1 else deals:
        halves = {
            name: (stored.definition(model), [splits[i] | {"repeat": k} for k, i in enumerate(half)])
            for name, half in zip("ab", (deal[:repeats], deal[repeats:]), strict=True)
        }
        called.append(Comparisons(InMemory(stored.facts, halves)).pairs()[0]["significant"])
    return sum(called), len(called)


def main() -> None:
    from common import holdout, print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--real", action="store_true")
    options, rows = parser.parse_args(), []
    for name, design in DESIGNS.items():
        world, count = World(design), options.studies
        equal, unequal = world.measure(count), world.measure(count // 5, 1.6)
        shares = (equal["called"] / count, equal["covered"] / count, unequal["called"] / (count // 5))
        rows.append([name, f"{shares[0]:.1%}", f"{shares[1]:.0%}", f"{shares[2]:.0%} of {unequal['lead']:.2f}"])
    print_table(["Design", "Equal models called different", "Coverage", "Found a lead"], rows)
    if options.real:
        with tempfile.TemporaryDirectory() as folder:
            study = holdout("bci2-iib", repeats=24, validation=0.2) | {"models": {"oclnn": "oclnn"}}
            p300lit.run(study, workspace=folder, report=False)
            stored = find_study(Workspace(folder), "bci2-iib")
            rows = [[n, "{} of {}".format(*against_itself(stored, "oclnn", n))] for n in (1, 2, 3, 5, 10)]
        print_table(["Repeats", "OCLNN called different from itself"], rows)


if __name__ == "__main__":
    main()
