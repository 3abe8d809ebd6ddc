"""What a study must offer a label-free model."""

import logging
from collections.abc import Sequence

from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError, listing
from p300lit.label_free.rows import check_speller
from p300lit.models import LABEL_FREE
from p300lit.models.kinds import defaults_of
from p300lit.models.spec import ModelSpec
from p300lit.protocols.splits import Split
from p300lit.settings import SettingError

log = logging.getLogger(__name__)


def check_label_free(
    name: str, specs: Sequence[ModelSpec], splits: Sequence[Split], epochs: Epochs, *, searches: bool
) -> None:
    """`splits` are all of the study's. Models that learn from labels pass."""
    spec = next((spec for spec in specs if spec.kind in LABEL_FREE), None)
    if spec is None:
        return
    kind, steps = spec.kind, spec.steps
    if kind == "mean-difference":
        log.warning(
            f"'{name}' uses the mean-difference method (UMM), whose authors report a pending patent. Check whether "
            "your use needs their licence; self-calibrating is another method."
        )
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
    skipped = list(dict.fromkeys(split.calibration for split in splits if split.calibration != 0))
    if skipped:
        log.info(f"'{name}' uses no label of its subject, so it runs at calibration 0, and skips {listing(skipped)}.")
    usual = {"whiten": False, "repair": False} | defaults_of(kind).preprocess
    idle = [key for key in ("scale", "whiten", "repair") if getattr(steps, key) != usual[key]]
    if idle:
        raise SettingError(
            ["preprocess", idle[0]],
            f"'{kind}' scales the flashes itself. Give this model {idle[0]}: {str(usual[idle[0]]).lower()}.",
        )
