"""The stage before a search: telling the user of searched keys that are overridden or have no effect."""

import logging
from collections.abc import Mapping
from contextlib import suppress

from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import SearchedKey
from p300lit.engine.jobs import ModelJobs
from p300lit.files import read_json, write_json
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.probe import Probe
from p300lit.sweep.searched_keys import searched_keys
from p300lit.workers.fit_worker import FitWorker
from p300lit.workers.schedule import Job, Script
from p300lit.workers.worker import Worker, WorkerDied

log = logging.getLogger(__name__)


class KeyCheck:
    """What one model's searched keys do. It is found out once for each revision, and stored."""

    def __init__(self, model: ModelPlan, stored: StoredStudy, jobs: ModelJobs) -> None:
        self.model, self.jobs, self.path = model, jobs, stored.path(model.signature, "searched.json")
        found = read_json(self.path)
        self.keys: dict[str, SearchedKey] = found["keys"] if found else searched_keys(model)
        self.is_probed = bool(found and found["is_probed"])
        if not found:
            self._write()

    def script(self, *, probes: bool) -> Script:
        """Without `probes`, nothing is trained, and the settings alone are judged."""
        if probes and not self.is_probed:
            yield [Job(self._probe)]
        warn_of_keys(self.keys)

    def _probe(self, worker: Worker) -> None:
        self.is_probed = True
        if any(variant.spec.codes for variant in self.model.variants):
            self._write()  # a user's model that takes this process down must not do so at every start
        with suppress(WorkerDied):  # its trials will show that, and are tried again
            self.keys = Probe(self.model, self.jobs.fit_worker(worker)).checked(self.keys)
        if not worker.closed:
            self._write()

    def _write(self) -> None:
        write_json(self.path, {"keys": self.keys, "is_probed": self.is_probed})


def warn_of_keys(keys: Mapping[str, SearchedKey]) -> None:
    for key in keys.values():
        if key["warning"]:
            log.warning(key["warning"])


def check_keys_here(model: ModelPlan) -> None:
    """The same check in this process, of which nothing is stored."""
    warn_of_keys(Probe(model, FitWorker(Worker(), model.plan.store)).checked(searched_keys(model)))
