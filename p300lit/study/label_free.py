"""What a study must offer a label-free model."""

import logging
from collections.abc import Sequence

from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError, listing
from p300lit.models import LABEL_FREE
from p300lit.models.kinds import defaults_of
from p300lit.protocols.splits import Split
from p300lit.settings import SettingError
from p300lit.study.candidate import Candidate
from p300lit.training.label_free import check_speller

log = logging.getLogger(__name__)


def check_label_free(
    name: str, variants: Sequence[Candidate], splits: Sequence[Split], epochs: Epochs, *, searches: bool
) -> None:
    """`splits` are all of the study's. Models that learn from labels pass."""
    if not (model := next((one for one in variants if one.spec.kind in LABEL_FREE), None)):
        return
    kind, steps = model.spec.kind, model.spec.steps
    if searches:
        raise SettingError(
            ["search"], f"'{kind}' sees no label, so there is nothing to score trials by. List each setting as a model."
        )
    if steps.ica or steps.average > 1:
        raise SettingError(
            ["preprocess"], f"'{kind}' takes single flashes as they come. Give it ica: false and average: 1."
        )
    for split in splits:
        check_speller(epochs, split.test)
    if not any(split.calibration == 0 for split in splits):
        raise UserError(
            f"'{kind}' uses no label of its subject, so it runs at calibration 0 only. Add that size, as in "
            "protocol: {kind: holdout, calibration: [0, all]}."
        )
    if skipped := list(dict.fromkeys(split.calibration for split in splits if split.calibration != 0)):
        log.info(f"'{name}' uses no label of its subject, so it runs at calibration 0, and skips {listing(skipped)}.")
    own = {"whiten": False} | defaults_of(kind).preprocess
    if idle := [key for key in ("scale", "whiten") if getattr(steps, key) != own[key]]:
        raise SettingError(
            ["preprocess", idle[0]],
            f"'{kind}' scales the flashes itself. Give this model {idle[0]}: {str(own[idle[0]]).lower()}.",
        )
