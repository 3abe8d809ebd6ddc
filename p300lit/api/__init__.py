"""The public functions. Each imports what it needs as it runs, so that this package loads quickly."""

from p300lit.api.notebook import open_study
from p300lit.api.recordings import init, inspect, read
from p300lit.api.searches import best, objective, trials
from p300lit.api.streams import live
from p300lit.api.studies import importance, results, run, status, winner, write_report

__all__ = [
    "best",
    "importance",
    "init",
    "inspect",
    "live",
    "objective",
    "open_study",
    "read",
    "results",
    "run",
    "status",
    "trials",
    "winner",
    "write_report",
]
