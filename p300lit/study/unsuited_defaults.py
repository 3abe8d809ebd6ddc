"""A network's defaults are its paper's, which may not suit a user's recordings."""

import logging

from p300lit.errors import listing
from p300lit.models import is_our_network
from p300lit.study.model_plan import ModelPlan

log = logging.getLogger(__name__)


def warn_of_unsuited_defaults(model: ModelPlan) -> None:
    """What the study states or searches is the user's choice, and a paper's own data suits its defaults."""
    study, base = model.study, model.base
    is_papers_study = study.published or study.data.source not in ("recordings", "moabb", "simulated")
    if is_papers_study or base.decoder or not is_our_network(base.spec.kind):
        return
    searched = {dimension.place[-1] for dimension in model.space.dimensions.values()}
    chosen = {*study.preprocess.stated(), *model.entry.preprocess, *model.entry.params, *searched}
    if study.protocol.balance:
        chosen.add("balance")
    lacks, remedies = [], []
    if "band" not in chosen and not (base.preprocess.band or [None])[0]:
        lacks.append("no high-pass filter")
        remedies.append("preprocess.band: [0.25, 20]")
    if "scale" not in chosen and base.preprocess.scale == "none" and not base.preprocess.whiten:
        lacks.append("no scaling")
        remedies.append("preprocess.scale: robust")
    if not lacks:
        return
    if "balance" not in chosen and base.spec.params["balance"] == "none":
        lacks.append("no class balance")
        remedies.append("protocol.balance: weights")
    log.warning(
        f"{model.name} has its paper's defaults ({listing(lacks)}), and may learn little from other data. "
        f"Start from `p300lit init --template sweep`, or set {listing(remedies)}."
    )
