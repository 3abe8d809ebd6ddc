"""A shipped study that is meant for any data, on recordings that its own protocol does not suit."""

import json
import logging
from contextlib import suppress

from p300lit.data.epoching.dataset import Dataset
from p300lit.errors import UserError
from p300lit.protocols.splits import make_splits
from p300lit.settings import validate
from p300lit.study.schema import Study
from p300lit.study.starting.protocols import calibration_sizes, suited_protocol

log = logging.getLogger(__name__)


def with_suited_protocol(study: Study, dataset: Dataset) -> Study:
    """The protocol that `init` would write, with the study's validation and, if it has any, calibration sizes."""
    events = dataset.usable_events(study.preprocess)
    start, stop = dataset.adapt(study.preprocess.epoching).window
    with suppress(UserError):
        make_splits(events, study.protocol, study.seed, stop - start)
        return study
    kept = {key: getattr(study.protocol, key) for key in ("validation", "balance")}
    suited = suited_protocol(events, stop - start, for_networks=True, stated=kept)
    if not suited.protocol.per_subject:
        raise UserError(
            "The subjects have too few flashes for models of their own, which this study needs. "
            "`p300lit init --template transfer` writes one that suits them."
        )
    settings = suited.settings
    if study.protocol.calibration != ["all"]:
        settings = settings | {"calibration": calibration_sizes(events, suited.splits)}
    log.info(f"The study's protocol does not suit these recordings, so {suited.why}: {json.dumps(settings)}")
    return study.model_copy(update={"protocol": validate(type(study.protocol), settings)})
