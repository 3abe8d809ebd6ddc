"""A varied model as the search that would try its values, so that its keys are checked like a search's."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

from p300lit.errors import UserError
from p300lit.files import digest
from p300lit.study.model_plan import ModelPlan
from p300lit.study.space import Space
from p300lit.study.varying import Cell


class AblationPlan(ModelPlan):
    """The plan of a varied model's first cell, whose space also has the varied values. It is never run."""

    section = "vary"

    def __init__(self, first: ModelPlan, cells: Sequence[Cell]) -> None:
        self.values = {key: [cell["values"][key] for cell in cells] for key in cells[0]["values"]}
        varied = Space.of(first.entry.model_copy(update={"search": self.values}), first.study)
        super().__init__(first.plan, first.name, Space(first.space.dimensions | varied.dimensions))
        self.stated_name, self.checked_keys = cells[0]["model"], list(varied.dimensions)

    @cached_property
    def signature(self) -> str:
        return digest(super().signature, self.values)


def ablations_of(models: Sequence[ModelPlan], cells: Mapping[str, Cell]) -> Iterator[AblationPlan]:
    cells_by_model: dict[str, list[ModelPlan]] = {}
    for model in models:
        if model.name in cells and model.units:
            cells_by_model.setdefault(cells[model.name]["model"], []).append(model)
    for its_cells in cells_by_model.values():
        with suppress(UserError):  # a model that cannot be searched goes unchecked
            yield AblationPlan(its_cells[0], [cells[model.name] for model in its_cells])
