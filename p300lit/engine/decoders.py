"""The decoder of a tested model, with what it must know of its own training and test."""

from dataclasses import replace

import numpy as np

from p300lit.data.epoching.cache import open_epochs
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.origin import Origin
from p300lit.decoder.scope import Scope
from p300lit.engine.final_evaluation import EvaluatedSplit, adaptation_statistics, shown_rows
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.metrics import auc
from p300lit.study.model_plan import ModelPlan
from p300lit.training.fits import Fit
from p300lit.transfer.pretraining import pretrained_decoder
from p300lit.transfer.start import Start

_NOT_OF_THE_DECODER = ("timing", "auc_of_defaults", "auc_gain")


def make_decoder(model: ModelPlan, tested: EvaluatedSplit, n_splits: int, start: Start | None) -> Decoder:
    """The decoder that met the test set, with probabilities calibrated on the validation scores, to be stored."""
    plan, fit = model.plan, tested.fit
    store = plan.store
    members = [(store.trained(final), open_epochs(store.cache, final.data).epoching) for final in tested.finals]
    pretraining = [final.start for final in tested.finals if isinstance(final.start, Fit)]
    sources = [pretrained_decoder(one, model.sources, store, {}) for one in pretraining]
    sources += [start.decoder] if start and start.decoder else []
    calibration = sources[0].calibration if sources else Calibration()
    if len(fit.val):
        calibration = Calibration.fit(plan.events["label"].to_numpy()[fit.val], tested.val_scores)
    seen = [pair for source in sources for pair in source.origin.seen]
    seen += start.file.seen if start and start.file else []
    earlier = map(list, set(map(tuple, seen)))
    origin = replace(
        Origin.of(plan.dataset, np.r_[fit.train, fit.val], members[0][0].geometry.channels, earlier),
        estimate={name: v for name, v in tested.row["test"].items() if name not in _NOT_OF_THE_DECODER},
        sums_probabilities=model.study.spelling.sum == "probabilities",
        statistics=[
            adaptation_statistics(model, final, trained)
            for final, (trained, _) in zip(tested.finals, members, strict=True)
        ],
    )
    calibration = replace(calibration, rule=tested.rule or calibration.rule)
    return Decoder(*members[0], calibration, origin, members[1:], _scope(model, tested, n_splits))


def _scope(model: ModelPlan, tested: EvaluatedSplit, n_splits: int) -> Scope:
    events, test = model.plan.events, tested.split.test
    subjects, label = events["subject"].to_numpy()[test], events["label"].to_numpy()[test]
    aucs: dict[str, float | None] = {}
    for subject in dict.fromkeys(subjects):
        is_of_subject = (subjects == subject) & (label >= 0)
        if len(set(label[is_of_subject])) == 2:
            aucs[subject] = auc(label[is_of_subject], tested.scores[is_of_subject])
        else:
            aucs[subject] = None
    return Scope(
        tested=aucs,
        were_new=set(aucs).isdisjoint(events["subject"].to_numpy()[tested.split.train]),
        recordings=model.plan.dataset.identify(test),
        adapts=model.entry.adapt,
        n_splits=n_splits,
        caveats=_caveats(model, tested),
    )


def _caveats(model: ModelPlan, tested: EvaluatedSplit) -> list[str]:
    """Where a flash's score depends on other flashes, a decoder can meet more of them than the study showed it."""
    events = model.plan.events
    is_shown = np.isin(np.arange(len(events)), shown_rows(model, tested.split))
    is_extra = ~is_shown & events["dropped"].isin(["", "amplitude"]).to_numpy()

    def meets_more(within: list[str]) -> bool:
        group = events.groupby(within).ngroup().to_numpy()
        return bool(np.isin(group[is_extra], group[is_shown]).any())

    caveats = []
    if model.entry.adapt and meets_more(["file", "subject", "session"]):
        caveats.append(
            "The study adapted to the test flashes alone. Their files hold other flashes too, to which the decoder "
            "also adapts, so it cannot repeat the study's scores on them."
        )
    averages = any(final.model.steps.average > 1 for final in tested.finals)
    if averages and meets_more(["recording", "subject", "character"]):
        caveats.append(
            "The study averaged the test flashes alone. Their characters hold other flashes too, which the decoder "
            "averages with them, so it cannot repeat the study's scores on them."
        )
    return caveats
