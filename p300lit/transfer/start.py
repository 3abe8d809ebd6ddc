"""Where a model starts from: other subjects, other data, or a file."""

from dataclasses import dataclass, replace
from typing import Self

from p300lit.data.settings import Data
from p300lit.decoder.decoder import Decoder
from p300lit.models.spec import ModelSpec
from p300lit.transfer.files import PretrainedFile

Subjects = list[str] | dict[str, list[str]]  # those to learn from, for all targets or for each; see `Transfer.sources`


@dataclass(frozen=True)
class OtherSubjects:
    """Pretraining of `spec` on the study's own subjects, without the target or, with `folds`, their fold."""

    spec: ModelSpec
    subjects: Subjects
    folds: int | None = None


@dataclass(frozen=True)
class OtherData:
    """Pretraining of `spec` on another data set, once for all targets."""

    spec: ModelSpec
    subjects: Subjects
    data: Data


@dataclass(frozen=True)
class Start:
    """The source of a model's first weights, and the blocks that then stay as they are."""

    source: OtherSubjects | OtherData | PretrainedFile
    freeze: list[str]

    @property
    def pretraining(self) -> ModelSpec | None:
        """The model as the study pretrains it. A file's was pretrained elsewhere."""
        if isinstance(self.source, PretrainedFile):
            return None
        return self.source.spec

    @property
    def folds(self) -> int | None:
        return self.source.folds if isinstance(self.source, OtherSubjects) else None

    @property
    def file(self) -> PretrainedFile | None:
        if isinstance(self.source, PretrainedFile):
            return self.source
        return None

    @property
    def decoder(self) -> Decoder | None:
        """That of a file which settles the layers and the preprocessing."""
        if self.file and isinstance(self.file.model, Decoder):
            return self.file.model
        return None

    def with_trainer(self, options: dict[str, object]) -> Self:
        """With a model's `trainer` section, which holds for its pretraining too."""
        if isinstance(self.source, PretrainedFile):
            return self
        return replace(self, source=replace(self.source, spec=self.source.spec.with_trainer(options)))

    def from_scratch(self, finetuned: ModelSpec) -> ModelSpec | None:
        """The model that shows what the start was worth. A checkpoint does not say how it was trained."""
        if self.decoder:
            return replace(self.decoder.model.spec.on_device_of(finetuned), trainer=finetuned.trainer)
        return self.pretraining

    def settings(self) -> dict[str, object]:
        """Its part of a candidate's settings. A file is named by its content."""
        sources = self.source.content if isinstance(self.source, PretrainedFile) else self.source.subjects
        settings: dict[str, object] = {"transfer.sources": sources, "transfer.freeze": self.freeze}
        if self.folds:
            settings["transfer.folds"] = self.folds
        return settings
