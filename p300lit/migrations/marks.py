"""Marks in signatures and in the keys of fits, which keep today's results apart from wrong ones of earlier releases."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from p300lit.migrations.unchecked_fits import was_tested_otherwise

if TYPE_CHECKING:
    from p300lit.models.spec import ModelSpec
    from p300lit.protocols.splits import Split


@dataclass(frozen=True)
class Marks:
    """The marks of one model. Where no release computed it otherwise there are none, and it keeps its stored work."""

    specs: Sequence["ModelSpec"]
    splits: Sequence["Split"]  # those that it is tested or searched on
    searched_metric: str | None
    namesakes: Collection[str]  # people of the data set of its pretraining who share a name with the study's

    def of_definition(self) -> dict[str, Any]:
        marks: dict[str, Any] = {}
        if any(split.val_in_block for split in self.splits):  # they were drawn at random
            marks["protocol.validation_rows"] = "a block in time"
        if self._was_scaled_as_a_namesake():
            marks["transfer.scaling_at_0"] = "pooled"
        # Trials were scored by a mean of rates, or by another stopping rule.
        if self.searched_metric and self.searched_metric.startswith(("itr", "stop_")):
            marks["sweep.metric_version"] = 2
        if any(map(was_tested_otherwise, self.specs)):
            marks["tested_model"] = "restored through its hooks"
        return marks

    def seed_at_calibration_0(self) -> int:
        """Such a fit trains nothing, so its seed only names it."""
        return 1 if self._was_scaled_as_a_namesake() else 0

    def _was_scaled_as_a_namesake(self) -> bool:
        if not self.namesakes or not any(split.calibration == 0 for split in self.splits):
            return False
        return any(one.steps.whiten for spec in self.specs for one in (spec, *spec.members))
