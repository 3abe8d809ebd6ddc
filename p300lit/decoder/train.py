"""A decoder from recordings, with an estimate of how well it will do."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.epoching.dataset import Dataset
from p300lit.data.epoching.epochs import Epochs
from p300lit.data.opening import announce, temporary_dataset
from p300lit.data.settings import Preprocess, Steps
from p300lit.data.uniform.interpolation import coverage, lacking
from p300lit.decoder.adaptive_model import statistics_to_store
from p300lit.decoder.cross_validation import Fitter, Fold, pool_for
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.estimate import calibrate, fold_rows
from p300lit.decoder.file import is_decoder_file
from p300lit.decoder.origin import Origin
from p300lit.decoder.scope import Scope
from p300lit.errors import UserError, listing
from p300lit.label_free.inferred_labels import infer_labels
from p300lit.label_free.recordings import dataset_without_labels
from p300lit.models import LABEL_FREE, NO_DECODER
from p300lit.models.devices import training_on, warn_of_slow_precision
from p300lit.models.kinds import can_transfer, defaults_of
from p300lit.models.spec import ModelSpec
from p300lit.protocols.splits import pretraining_split
from p300lit.scoring.evaluation import Scored
from p300lit.scoring.metrics import auc, chance_spread
from p300lit.scoring.statistics import auc_gain
from p300lit.settings import as_list, under, validate
from p300lit.training.threads import reproducibly
from p300lit.training.train import train_alone
from p300lit.training.trained import Trained

log = logging.getLogger(__name__)
_SELECTION = ("subjects", "sessions", "runs", "events")


def train(
    recordings: Any,
    *,
    model: str | None = None,
    params: Mapping[str, Any] | None = None,
    preprocess: Mapping[str, Any] | None = None,
    pretrain: Any = None,
    seed: int = 0,
    workers: int | None = None,
    device: str | None = None,
    trust: bool = False,
    unlabelled: bool = False,
    **options: Any,
) -> Decoder:
    """Train a decoder on labelled recordings, or on speller runs without their labels.

    Four-fold cross-validation gives its `estimate` and calibrates its probabilities. The model that it keeps is then
    trained on the whole of the recordings.

    Parameters
    ----------
    recordings : path, MNE object, tuple, list or mapping
        As for `p300lit.read`.
    model : str, optional
        A kind of model from ``p300lit list``, or 'package.module:Class'. By default it is 'auto'.
    params : mapping, optional
        Model and training parameters; see docs/models.md.
    preprocess : mapping, optional
        Keys of a study's `preprocess`, which override the model's defaults.
    pretrain : recordings, Decoder or path, optional
        Other people's recordings to learn from first, or a decoder or its file to go on from. A decoder settles the
        model and the preprocessing. Electrodes that one side lacks are interpolated. The estimate then also has
        ``auc_without_pretraining``, and the gain's paired 95% ``pretraining_interval``.
    seed : int, default 0
        Decides the first weights and all else that is random in training.
    workers : int, optional
        How many processes share the fits of a built-in network or ensemble; by default from cores and memory. The
        decoder is the same for any number.
    device : {'auto', 'cpu', 'cuda', 'mps'}, optional
        Where networks train, unless their parameters say so. By default it is P300LIT_DEVICE, or else 'auto'.
    trust : bool, default False
        Whether a model that is a user's own class may be imported, which runs its code.
    unlabelled : bool, default False
        Ignore any labels, and infer them from the speller's structure; see docs/unlabelled.md. Recordings in `pretrain`
        also centre the prior. The estimate then has no accuracy, but the ``inferred_text``, each character's
        ``confidence``, and as ``n_idle`` the number of selections that were left out as unattended. If no text is
        found, `UserError` is raised.
    **options
        Keys of a study's `data`, as for `p300lit.read`.

    Returns
    -------
    Decoder
        The trained model with its preprocessing.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> decoder = p300lit.train([], model="shrinkage-lda", params={"frames": 10}, source="simulated", subjects=1)
    >>> decoder.estimate["auc"] > 0.6
    True

    Without labels, on a simulated speller whose text is random:

    >>> speller = {"source": "simulated", "paradigm": "speller", "amplitude": 30, "subjects": 1, "runs": [2]}
    >>> p300lit.train([], model="shrinkage-lda", unlabelled=True, **speller).estimate["inferred_text"]
    'T6KK'
    """
    if workers is not None and workers < 1:
        raise UserError(f"workers must be 1 or more, not {workers}.")
    base, params = _as_decoder(pretrain, trust), dict(params or {})
    if base:
        if preprocess or model not in (None, base.model.spec.kind):
            raise UserError(f"The pretrained decoder settles the model ({base.model.spec.kind}) and the preprocessing.")
        kind, settings = base.model.spec.kind, Preprocess(**base.epoching.plain(), **base.model.spec.steps.plain())
    else:
        kind = model or "auto"
        with under("preprocess"):
            settings = validate(Preprocess, defaults_of(kind).preprocessing(preprocess or {}))
    if kind in LABEL_FREE:
        raise UserError(NO_DECODER)
    if pretrain is not None and not can_transfer(kind):
        raise UserError(f"'{kind}' has no weights to go on from. Pretraining needs a network, prior-lda or auto.")
    with training_on(device), under("params"):
        if base:
            spec = base.model.spec.for_finetuning(params)
            first = base.model.spec.on_device_of(spec)
        else:
            first = ModelSpec.resolve(kind, params, settings.steps)
            if pretrain is None:
                spec = first
            else:
                spec = ModelSpec.resolve(kind, params, settings.steps, {})
    warn_of_slow_precision(spec.cpu_precisions)
    with ExitStack() as stack:
        with training_on(device):
            pool = stack.enter_context(closing(pool_for(spec, workers)))
        pool.start()
        dataset = stack.enter_context(
            (dataset_without_labels if unlabelled else temporary_dataset)(recordings, options)
        )
        if "band" in (preprocess or {}):
            dataset.check_band(settings.epoching)
        events = dataset.events(settings) if unlabelled else dataset.usable_events(settings)
        announce(dataset, settings)
        if pretrain is not None and not base:
            others = stack.enter_context(_others(pretrain, options))
        else:
            others = None
        if unlabelled:
            sources = (others, _source_events(others, dataset, settings)) if others else None
            with reproducibly(ModelSpec("self-calibrating", {}, Steps())):
                events, inferred = infer_labels(dataset, settings, sources, seed)
        if base:
            _tell_coverage(dataset, base.model.geometry.channels, "This headset")
        cached = dataset.epochs(
            settings.epoching, base.model.geometry.channels if base else dataset.channels(settings), interpolate=True
        )
        epochs = replace(cached.epochs, events=events)
        rows = np.flatnonzero((events["dropped"] == "") & (events["label"] >= 0))
        start, earlier = (base.model, base.origin.seen) if base else (None, [])
        if base:
            _check_base(base, dataset, epochs, rows)
        elif others:
            subjects = events["subject"].unique()
            if len(subjects) > 1:
                log.warning(
                    f"Training on {listing(subjects)} together. Each path to pretrain on needs its own --pretrain."
                )
            if _tell_coverage(others, dataset.channels(settings), "The data to pretrain on"):
                steps = Steps(**settings.steps.plain() | {"whiten": (preprocess or {}).get("whiten", True)})
                first, spec = replace(first, steps=steps), replace(spec, steps=steps)  # headsets differ in scale
            start, earlier = _pretrain(first, others, dataset, settings, seed)
        folds = fold_rows(epochs, rows)
        fits = [Fold(spec, start, *fold) for fold in folds]
        if start and not unlabelled:
            fits += [Fold(first, None, *fold, optional=True) for fold in folds]
        fitter = Fitter(dataset.cache, cached.key, events, seed)
        trained, scores = fitter.fit_all(spec, start, rows, fits, pool)
        tested = [(fit.held_out, fold_scores) for fit, fold_scores in zip(fits, scores, strict=True)]
        calibration, estimate = calibrate(epochs, rows, tested[: len(folds)])
        if unlabelled:  # the labels were chosen to fit these flashes, so an AUC against them would measure nothing
            estimate = inferred
        elif estimate["auc"] < 0.5 + 2 * chance_spread(*np.bincount(epochs.y[rows])[::-1]):
            log.warning("The estimate cannot be told from chance. Check the recordings with `p300lit inspect`.")
        from_scratch = tested[len(folds) :]
        if from_scratch and all(np.isfinite(fold_scores).all() for _, fold_scores in from_scratch):
            estimate |= _against_scratch(epochs.y, tested[: len(folds)], from_scratch)
        origin = replace(Origin.of(dataset, rows, epochs.geometry.channels, earlier), estimate=estimate)
        origin.statistics = [statistics_to_store(trained, epochs, rows)]
        subjects = events["subject"].to_numpy()
        were_new = all(set(subjects[rest]).isdisjoint(subjects[held_out]) for rest, held_out in folds)
        scope = Scope(dict.fromkeys(subjects[rows]), were_new)
        return Decoder(trained, cached.epoching, calibration, origin, scope=scope)


def _against_scratch(label: np.ndarray, pretrained: Sequence[Scored], from_scratch: Sequence[Scored]) -> dict[str, Any]:
    """What the estimate says of pretraining. Each list has every fold's held-out rows and their scores."""
    pairs = zip(pretrained, from_scratch, strict=True)
    gain = auc_gain([(label[rows], scores, other_scores) for (rows, scores), (_, other_scores) in pairs])
    alone = float(np.mean([auc(label[rows], scores) for rows, scores in from_scratch]))
    if gain.mean <= 0:
        if gain.high is not None and gain.high < 0:
            doubt = ""
        else:
            doubt = " The difference cannot be told from none."
        log.warning(
            f"Pretraining does not help here: the cross-validated AUC is {alone + gain.mean:.3f} with it, and "
            f"{alone:.3f} without.{doubt}"
        )
    interval = {} if gain.low is None else {"pretraining_interval": [gain.low, gain.high]}
    return {"auc_without_pretraining": alone, **interval}


@contextmanager
def _others(pretrain: Any, options: Mapping[str, Any]) -> Iterator[Dataset]:
    """Read with the flags of the training recordings, or without them if they suit only those."""
    shared = {key: value for key, value in options.items() if key not in _SELECTION}
    with ExitStack() as stack:
        try:
            others = stack.enter_context(temporary_dataset(pretrain, shared))
        except UserError as error:
            try:
                others = stack.enter_context(temporary_dataset(pretrain, {}))
            except UserError:
                raise error from None
            log.info("The recordings to pretrain on are read without the flags, which do not suit them.")
        yield others


def _tell_coverage(dataset: Dataset, wanted: Sequence[str], who: str) -> bool:
    """Returns whether anything is interpolated."""
    missing = lacking(wanted, dataset.survey.channels)
    if missing:
        sentence, is_poor = coverage(dataset.survey.channels, wanted, who)
        log.log(logging.WARNING if is_poor else logging.INFO, sentence)
    return bool(missing)


def _as_decoder(pretrain: Any, trust: bool) -> Decoder | None:
    if isinstance(pretrain, Decoder):
        return pretrain
    words = as_list(pretrain)
    if len(words) != 1 or not isinstance(words[0], str | PathLike):
        return None
    return Decoder.load(words[0], trust=trust) if is_decoder_file(words[0]) else None


def _check_base(base: Decoder, dataset: Dataset, epochs: Epochs, rows: np.ndarray) -> None:
    if base.model.geometry != epochs.geometry:
        raise UserError("The stored epochs are shorter than the window that the pretrained decoder needs.")
    if any(pair in base.origin.seen for pair in dataset.identify(rows)):
        log.warning("The pretrained decoder has learnt from some of these recordings, so the estimate is too high.")


def _source_events(others: Dataset, target: Dataset, settings: Preprocess) -> pd.DataFrame:
    """The event table to pretrain on. Recordings that are also the target's are left out."""
    events, targets = others.usable_events(settings), target.identify(np.arange(len(target.flashes)))
    contents = [file["content"] for file in others.survey.files]
    is_targets = [
        [contents[n], name] in targets for n, name in zip(events["recording"], events["subject"], strict=True)
    ]
    if all(is_targets):
        raise UserError("The recordings to pretrain on are the ones to train on. Give other people's.")
    return events.assign(dropped=events["dropped"].mask(is_targets, "target"))


def _pretrain(
    spec: ModelSpec, others: Dataset, target: Dataset, settings: Preprocess, seed: int
) -> tuple[Trained, list[list[str]]]:
    """The pretrained model, and what it has seen."""
    events = _source_events(others, target, settings)
    rows, val = pretraining_split(events, [], None, seed)
    log.info(f"Pretraining on {len(rows) + len(val):,} flashes of {listing(events['subject'].iloc[rows].unique())}.")
    for warning in others.survey.warnings:
        log.warning(warning)
    cached = target.epochs(settings.epoching, target.channels(settings))
    epochs = others.epochs(cached.epoching, cached.epochs.geometry.channels, interpolate=True).epochs
    if epochs.geometry != cached.epochs.geometry:
        raise UserError("The epochs to pretrain on are shorter than those to train on.")
    return train_alone(spec, epochs, np.union1d(rows, val), seed), others.identify(rows)
