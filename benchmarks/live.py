"""What scoring live costs against `predict`, and how long a flash takes, on the real recordings.

python benchmarks/live.py [--only accuracy latency] [--model auto]
"""

import argparse
import time
from typing import Any

import numpy as np
from common import hardware, print_table, recordings
from sklearn.metrics import roc_auc_score

import p300lit

KEYS = {"matrix": ["1234567"], "codes": "items"}
# By set: its subjects, what trains, what is replayed, and what the files leave unsaid.
SETS: dict[str, tuple[list[str], dict, dict, dict]] = {
    "bnci2015-003": (["s6", "s7", "s8", "s9", "s10"], {"runs": ["train"]}, {"runs": ["test"]}, {}),
    "keypad": (["01", "03", "04", "05"], {"runs": [1]}, {"runs": [2]}, {"sessions": 1, "speller": KEYS}),
    "wadsworth": (["01"], {"sessions": 1}, {"sessions": 2}, {}),
}


def trained(name: str, subject: str, model: str) -> tuple[p300lit.Decoder, dict[str, Any]]:
    """A decoder, and the options of the recordings that test it."""
    _, train, test, options = SETS[name]
    options = options | {"subjects": [subject]}
    return p300lit.train(recordings() / name, model=model, **options, **train), options | test


def accuracy(model: str) -> None:
    rows = []
    for name, (subjects, *_) in SETS.items():
        path, aucs, n_alike = recordings() / name, [], 0
        for subject in subjects:
            decoder, options = trained(name, subject, model)
            events = list(p300lit.live(decoder, replay=path, speed=0, chunk=0.5, **options))
            scored = [(event["label"], event["score"]) for event in events if event.get("score") is not None]
            offline = decoder.predict(path, **options).dropna(subset="score")
            aucs.append([roc_auc_score(offline["label"], offline["score"]), roc_auc_score(*zip(*scored, strict=True))])
            text = "".join(event["symbol"] for event in events if event["type"] == "selection")
            n_alike += text == decoder.spell(path, **options).replace(" ", "")
        rows.append([name, *np.mean(aucs, axis=0), f"{n_alike} of {len(subjects)}"])
    print_table(["Data", "AUC of `predict`", "Live", "People with the text of `spell`"], rows)


def latency(model: str) -> None:
    """On one core, a replay at full speed takes from one score to the next at least what that score takes."""
    decoder, options = trained("wadsworth", "01", model)
    events = p300lit.live(decoder, replay=recordings() / "wadsworth", speed=0, **options)
    ticks = [time.perf_counter() for event in events if event["type"] == "flash"]
    times = np.percentile(1000 * np.diff(ticks), [50, 95])
    print_table(["Channels", "Median ms for a flash", "95th percentile"], [[len(decoder.channels), *times.round(1)]])


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, latency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--model", default="auto")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    for name in options.only:
        parts[name](options.model)


if __name__ == "__main__":
    main()
