"""The MLflow runs of one model: a parent, and the children that hang under it."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from p300lit.data.epoching.dataset import Dataset
from p300lit.decoder.decoder import Decoder
from p300lit.tracking.models import log_data, log_model
from p300lit.tracking.pyfunc import save_model
from p300lit.tracking.runs import OWNER, PARENT, RunRef
from p300lit.tracking.stores import Stores


class ModelRuns:
    """One model's runs. All have its `tags`, and their names begin with its `title`."""

    def __init__(self, stores: Stores, title: str, tags: Mapping[str, str]) -> None:
        self.stores, self.experiment, self.title, self.tags = stores, stores.experiment, title, dict(tags)

    def open_parent(self, key: str, tags: Mapping[str, Any], params: Mapping[str, Any]) -> None:
        self.parent = self._open(key, self.title, tags, params)

    def open_child(self, key: str, name: str, tags: Mapping[str, Any], params: Mapping[str, Any]) -> RunRef:
        return self._open(key, f"{self.title} {name}", {**tags, PARENT: self.parent.id}, params)

    def _open(self, key: str, name: str, tags: Mapping[str, Any], params: Mapping[str, Any]) -> RunRef:
        owner = self.stores.owner
        run = self.experiment.ensure(key, name, {**self.tags, **tags, OWNER: owner, "state": "running"})
        if (run.owner, run.status) != (owner, "RUNNING"):
            self.experiment.take_over(run, owner)
        self.experiment.log(run, params=params)
        return run

    def log_dataset(self, run: RunRef, dataset: Dataset, source: str, context: str) -> None:
        """`source` is the study file's `data.source`, which names all but a user's own recordings."""
        name = f"{self.experiment.name} {context} data" if source == "recordings" else source
        files = [file["name"] for file in dataset.survey.files]
        log_data(self.experiment, run, name, dataset.key, files, context)

    def log_decoder(self, run: RunRef, decoder: Decoder, stage: str, folder: Path) -> str | None:
        """Write it as `model` in the folder, and log that. Returns the id of the logged model."""
        save_model(decoder, folder / "model")
        return log_model(self.experiment, run, folder / "model", stage)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.stores.workspace.cache) as folder:
            yield Path(folder)

    @contextmanager
    def artifacts(self, run: RunRef) -> Iterator[Path]:
        """A folder whose files become the run's artifacts."""
        with self.scratch() as folder:
            yield folder
            self.experiment.attach(run, folder)
