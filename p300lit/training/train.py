"""Training any model on given rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.files import seed_from
from p300lit.label_free.rows import learn_prior
from p300lit.models import LABEL_FREE, NO_DECODER
from p300lit.models.kinds import is_ensemble
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec
from p300lit.protocols.groups import time_blocks
from p300lit.training.accelerated import AcceleratedFit, Unavailable, working_stand_in
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.ensemble import train_ensemble
from p300lit.training.examples.sampling import averaged, has_repetitions
from p300lit.training.examples.scaler import Scaler
from p300lit.training.failures import Diverged
from p300lit.training.fit_check import restored_and_checked
from p300lit.training.footprint import require_room_to_fit
from p300lit.training.generators import seed_torch
from p300lit.training.hooks import Hooks, warn_of_giving_way
from p300lit.training.lightning.fit import fit_with_lightning
from p300lit.training.lightning.restoring import Checkpoint, load_checkpoint, make_layers
from p300lit.training.lightning.resuming import CannotResume
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained
from p300lit.training.trainers import ACCELERATOR, ESTIMATOR, LIGHTNING, joined_trainers, trainer_of


def train(
    spec: ModelSpec,
    epochs: Epochs,
    rows: np.ndarray,
    val: np.ndarray,
    seed: int,
    *,
    start: Trained | None = None,
    freeze: Sequence[str] = (),
    hooks: Hooks | None = None,
) -> Trained:
    """Train on `rows`, with `val` for early stopping. `start` is a pretrained model to go on from."""
    hooks = hooks or Hooks()
    if spec.kind in LABEL_FREE:
        with reproducibly(spec):
            speller = learn_prior(spec, epochs, rows, start and start.core)
        unscaled = Scaler(Steps(), len(epochs.geometry.channels))  # it scales the flashes itself, as they come
        return Trained(spec, epochs.geometry, unscaled, speller, trained_by=ESTIMATOR)
    if start and not len(rows):
        return replace(start, curve=[])
    with reproducibly(spec):
        try:
            return _train(spec, epochs, rows, val, seed, start, freeze, hooks)
        except CannotResume:  # its checkpoint is gone now
            return _train(spec, epochs, rows, val, seed, start, freeze, hooks)


def _train(
    spec: ModelSpec,
    epochs: Epochs,
    rows: np.ndarray,
    val: np.ndarray,
    seed: int,
    start: Trained | None,
    freeze: Sequence[str],
    hooks: Hooks,
) -> Trained:
    scaler, pending, epochs, rows, val = _prepare(spec.steps, epochs, rows, val, start)
    if is_ensemble(spec.kind):
        ensemble = train_ensemble(train, spec, pending, epochs, rows, val, seed, start, freeze, hooks)
        trained_by = joined_trainers(member.trained_by for member in ensemble.members)
        gave_way = max(member.gave_way for member in ensemble.members)
        return Trained(spec, epochs.geometry, scaler, ensemble, trained_by=trained_by, gave_way=gave_way)
    require_room_to_fit(spec, epochs.geometry, len(rows))
    seed_torch(seed_from(seed, "weights"))
    model = spec.build(epochs.geometry, seed)
    data = EpochsDataModule(
        epochs, rows, val, balance=spec.params["balance"], seed=seed, scaler=pending, scratch=hooks.scratch
    )
    if not isinstance(model, Network):
        part, model.pretrained = data.train_part, start and start.core
        weight = None if part.weight is None else part.weight.double().numpy()
        model.fit(part.x[part.index].numpy(), part.y.long().numpy(), weight)
        return Trained(spec, epochs.geometry, scaler, model, trained_by=ESTIMATOR)
    if start:
        inherit_weights(model, start.whole_checkpoint())
        model.freeze_blocks(freeze)
    data.batch_size = model.recipe.batch_size
    return _fit_network(Trained(spec, epochs.geometry, scaler, model), data, hooks, is_pretrained=start is not None)


def _fit_network(untrained: Trained, data: EpochsDataModule, hooks: Hooks, *, is_pretrained: bool) -> Trained:
    spec, network, gave_way = untrained.spec, cast(Network, untrained.core), ""
    if trainer_of(spec, hooks.fast) == ACCELERATOR:
        try:
            stand_in = working_stand_in(network, data)
        except Unavailable as error:
            gave_way = str(error)
        else:
            return replace(untrained, curve=AcceleratedFit(stand_in, data, hooks).run(), trained_by=ACCELERATOR)
    curve, kept = fit_with_lightning(spec, network, data, hooks, is_pretrained=is_pretrained)
    trained = replace(untrained, curve=curve, trained_by=LIGHTNING, gave_way=gave_way)
    if not spec.runs_users_code:
        return trained
    return trained.with_network(restored_and_checked(spec, network, kept, data), kept.checkpoint)


def _prepare(
    steps: Steps, epochs: Epochs, rows: np.ndarray, val: np.ndarray, start: Trained | None
) -> tuple[Scaler, Scaler, Epochs, np.ndarray, np.ndarray]:
    """The model's scaler, the scaling that the examples have yet to get, and the examples with their rows."""

    def scaler_of(examples: Epochs, train_rows: np.ndarray) -> Scaler:
        # Pretrained layers keep the input that they learnt on, unless it is meant to be the subject's own.
        if start and start.scaler.is_fitted and not (steps.whiten or steps.ica):
            return start.scaler.repairing_like(examples, train_rows) if steps.repair else start.scaler
        return Scaler.fit(steps, examples, train_rows)

    if steps.average == 1:
        scaler = scaler_of(epochs, rows)
        return scaler, scaler, epochs, rows, val
    # A pretrained model brings its `average` with it, so there the user has nothing to remove, and scoring warns.
    if not (start or has_repetitions(epochs.events.iloc[rows])):
        raise UserError(
            f"preprocess.average is {steps.average}, but no stimulus is repeated in the training data, so there is "
            "nothing to average. It needs recordings with stimulus codes and repetitions. Remove it."
        )
    if steps.average_last:
        scaler, pending = scaler_of(epochs, rows), Scaler(Steps(), len(epochs.geometry.channels))
        means, parts = scaler.then_average(epochs, [rows, val])
    else:
        means, parts = averaged(epochs, [rows, val], steps.average)
        scaler = pending = scaler_of(means, np.unique(parts[0]))
    return scaler, pending, means, np.unique(parts[0]), np.unique(parts[1])


def inherit_weights(network: Network, pretrained: Checkpoint) -> None:
    make_layers(network, pretrained["state_dict"])
    try:
        load_checkpoint(network, pretrained)
    except RuntimeError as error:
        raise UserError(
            "the pretrained weights do not fit this network. After pretraining, only settings that keep the "
            "layers' shapes can change, such as lr and dropout."
        ) from error


def train_alone(spec: ModelSpec, epochs: Epochs, rows: np.ndarray, seed: int, start: Trained | None = None) -> Trained:
    """`train` without a protocol. A model that stops early validates on the last fifth of each class."""
    if spec.kind in LABEL_FREE:
        raise UserError(NO_DECODER)
    val = rows[time_blocks(epochs.y[rows], 5)[-1]] if spec.stops_early else rows[:0]
    try:
        trained = train(spec, epochs, np.setdiff1d(rows, val), val, seed, start=start)
    except Diverged as error:
        raise UserError(f"{error}. Lower lr, or scale the input.") from error
    if trained.gave_way:
        warn_of_giving_way(trained.gave_way)
    return trained
