"""Training any model on given rows."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.files import seed_from
from p300lit.models import LABEL_FREE, NO_DECODER
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec, is_ensemble
from p300lit.protocols.groups import time_blocks
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.ensemble import train_ensemble
from p300lit.training.failures import Diverged
from p300lit.training.footprint import require_room_to_fit
from p300lit.training.hooks import Hooks
from p300lit.training.label_free import learn_prior
from p300lit.training.loop import seed_torch, train_network
from p300lit.training.sampling import averaged, has_repetitions
from p300lit.training.scaler import Scaler
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained


def train(
    spec: ModelSpec,
    epochs: Epochs,
    rows: np.ndarray,
    val: np.ndarray,
    seed: int,
    *,
    start: Trained | None = None,
    freeze: Sequence[str] = (),
    hooks: Hooks = Hooks(),  # noqa: B008
) -> Trained:
    """Train on `rows`, with `val` for early stopping. `start` is a pretrained model to go on from."""
    if spec.kind in LABEL_FREE:
        with reproducibly(spec):
            return learn_prior(spec, epochs, rows, start)
    if start and not len(rows):
        return replace(start, curve=[])
    with reproducibly(spec):
        scaler, pending, epochs, rows, val = _prepare(spec.steps, epochs, rows, val, start)
        if is_ensemble(spec.kind):
            ensemble = train_ensemble(train, spec, pending, epochs, rows, val, seed, start, freeze, hooks)
            return Trained(spec, epochs.geometry, scaler, ensemble)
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
            return Trained(spec, epochs.geometry, scaler, model)
        if start:
            assert isinstance(start.core, Network)
            inherit_weights(model, start.core)
            model.freeze_blocks(freeze)
        data.batch_size = model.recipe.batch_size
        # Augmented input changes with every batch, so nothing can be computed ahead.
        with nullcontext() if model.recipe.augments else model.laying_out_frozen() as data.lay_out:
            return Trained(spec, epochs.geometry, scaler, model, train_network(model, data, hooks))


def _prepare(
    steps: Steps, epochs: Epochs, rows: np.ndarray, val: np.ndarray, start: Trained | None
) -> tuple[Scaler, Scaler, Epochs, np.ndarray, np.ndarray]:
    """The model's scaler, the scaling that the examples have yet to get, and the examples with their rows."""

    def scaler_of(examples: Epochs, own: np.ndarray) -> Scaler:
        # Pretrained layers keep the input that they learnt on, unless it is meant to be the subject's own.
        return start.scaler if start and not (steps.whiten or steps.ica) else Scaler.fit(steps, examples, own)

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


def inherit_weights(network: Network, pretrained: Network) -> None:
    try:
        network.load_state_dict(pretrained.state_dict())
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
        return train(spec, epochs, np.setdiff1d(rows, val), val, seed, start=start)
    except Diverged as error:
        raise UserError(f"{error}. Lower lr, or scale the input.") from error
