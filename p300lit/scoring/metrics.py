"""Single-flash metrics. A score is a log-odds: above zero means target."""

import numpy as np

FLASH_METRICS = ("auc", "average_precision", "accuracy", "balanced_accuracy", "precision", "recall", "f1")
_SPELLER_METRICS = ("char_accuracy", "mean_char_accuracy", "itr", "stop_accuracy", "stop_flashes", "stop_itr")
METRICS = (*FLASH_METRICS, *_SPELLER_METRICS)  # that a search can go by


_NAMES = {
    "auc": "AUC",
    "f1": "F1",
    "char_accuracy": "character accuracy",
    "mean_char_accuracy": "mean character accuracy",
    "itr": "transfer rate",
    "stop_accuracy": "accuracy with stopping",
    "stop_itr": "transfer rate with stopping",
}


def metric_name(metric: str) -> str:
    """As it stands in a sentence."""
    return _NAMES.get(metric, metric.replace("_", " "))


def ranked_counts(label: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Targets and non-targets at or above each distinct score, from the highest down."""
    order = np.argsort(-score, kind="stable")
    ends = np.r_[np.flatnonzero(np.diff(score[order])), len(score) - 1]
    hits = np.cumsum(label[order])[ends]
    return hits, ends + 1 - hits


def auc(label: np.ndarray, score: np.ndarray) -> float:
    """scikit-learn's `roc_auc_score` without its checks, which would outlast a small training epoch."""
    hits, alarms = ranked_counts(label, score)
    return float(np.trapezoid(np.r_[0, hits], np.r_[0, alarms]) / (hits[-1] * alarms[-1]))


def flash_metrics(label: np.ndarray, score: np.ndarray) -> dict[str, float]:
    """The metrics of the labelled flashes; none unless both classes are among them."""
    label, score = label[label >= 0].astype(int), score[label >= 0]
    targets, others = int(label.sum()), int((label == 0).sum())
    if not (targets and others):
        return {}
    hits, alarms = ranked_counts(label, score)
    true, false = int((score[label == 1] > 0).sum()), int((score[label == 0] > 0).sum())
    return {
        "auc": auc(label, score),
        "average_precision": float(np.diff(hits, prepend=0) @ (hits / (hits + alarms)) / targets),
        "accuracy": (true + others - false) / len(label),
        "balanced_accuracy": (true / targets + 1 - false / others) / 2,
        "precision": true / max(true + false, 1),
        "recall": true / targets,
        "f1": 2 * true / (true + false + targets),
    }


def chance_spread(targets: int, others: int) -> float:
    """The standard deviation of the AUC of scores that know nothing."""
    return float(np.sqrt((targets + others + 1) / (12 * targets * others)))
