"""The check of a user's fitted network: restored as the test will restore it, it must score as it did in the fit."""

import inspect
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor

from p300lit.errors import UserError, listing
from p300lit.models.custom.lightning import overridden_hooks
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.lightning.attributes import attributes_of
from p300lit.training.lightning.keeping import CHECKED_EPOCHS, Kept
from p300lit.training.lightning.restoring import (
    epochs_in,
    lightning_module,
    predict,
    restore_for_scoring,
    transferred_batch,
)

_ROUNDING = 1e-3  # as a share of the largest score
_SQUASHING = {"SigmoidBackward": "sigmoid", "SoftmaxBackward": "softmax"}  # by their names in torch's autograd
_RESHAPING = ("View", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Clone", "ToCopy", "Clamp")


def restored_and_checked(spec: ModelSpec, trained: Network, kept: Kept, data: EpochsDataModule) -> Network:
    """A new network from the kept checkpoint. `trained` is the object that was trained, and is of no use afterwards."""
    restored = _restored(spec, kept, data)
    examples = data.val_part if len(data.val_rows) else data.train_part
    x = examples.x[examples.index[: 2 * CHECKED_EPOCHS]]
    require_logits(restored, x)
    with torch.no_grad():
        expected = predict(trained, x[:CHECKED_EPOCHS]) if kept.scores is None else kept.scores
        scores = predict(restored, x)  # in another batch than before, as they will be later
        if not _are_close(scores[:CHECKED_EPOCHS], expected):
            difference = float((scores[:CHECKED_EPOCHS] - expected).abs().max())
            raise UserError(
                "restored from its checkpoint, it does not give the scores that it gave in the fit: they differ by up "
                f"to {difference:.2g}. {_likely_cause(trained, restored, x)}"
            )
        _require_agreeing_predict_step(trained, x, scores)
    return restored


def _restored(spec: ModelSpec, kept: Kept, data: EpochsDataModule) -> Network:
    try:
        return restore_for_scoring(cast(Network, spec.build(data.epochs.geometry, data.seed)), kept.checkpoint)
    except (RuntimeError, AttributeError, KeyError, TypeError) as error:
        said = " ".join(str(error).split())[:300]
        raise UserError(
            f"it cannot be restored from its checkpoint ({type(error).__name__}: {said}). Make its layers in __init__, "
            "setup or configure_model, and without the DataModule, which a decoder does not have."
        ) from error


def _are_close(scores: Tensor, expected: Tensor) -> bool:
    tolerance = _ROUNDING * float(expected.abs().nan_to_num().max()) + 1e-6
    return torch.allclose(scores.float(), expected.float(), rtol=0, atol=tolerance, equal_nan=True)


def _likely_cause(trained: Network, restored: Network, x: Tensor) -> str:
    scores = predict(restored, x)
    if not _are_close(predict(restored, x), scores):
        return "It gives other scores at each call. Draw random numbers and change state only if self.training."
    if not _are_close(predict(restored, x[:CHECKED_EPOCHS]), scores[:CHECKED_EPOCHS]):
        return (
            "An epoch's score depends on the others in its batch. Take statistics for each epoch, or keep running ones."
        )
    advice = "Keep state in a buffer (register_buffer), or in on_save_checkpoint and on_load_checkpoint."
    lost = _lost_attributes(trained, restored)
    if lost:
        return f"No checkpoint holds what training has changed in: {listing(lost)}. {advice}"
    return (
        "The likely causes are state that no checkpoint holds, and a hook or callback that treats validation otherwise "
        f"than prediction, or that uses the labels or the epoch's number. {advice}"
    )


def _lost_attributes(trained: Network, restored: Network) -> list[str]:
    with suppress(Exception):  # a user's objects may refuse in any way to be looked into
        before, after = (attributes_of(_users_module(network)) for network in (trained, restored))
        return [path for path, value in before.items() if after.get(path) != value and not path.startswith("_")]
    return []


def _users_module(network: Network) -> Any:
    return getattr(network, "module", network)


def require_logits(network: Network, x: Tensor) -> None:
    with torch.enable_grad():
        step = network(epochs_in(transferred_batch(network, x[:2]))).grad_fn
    while step is not None and step.name().startswith(_RESHAPING):
        step = step.next_functions[0][0]
    squashing = _SQUASHING.get(step.name().rstrip("0123456789")) if step else None
    if squashing:
        raise UserError(
            f"forward ends in a {squashing}, and so gives probabilities where logits are needed. Return the logits, "
            "and use a loss that takes them, such as cross_entropy or binary_cross_entropy_with_logits."
        )


def _require_agreeing_predict_step(network: Network, x: Tensor, scores: Tensor) -> None:
    """Scores come from `forward`, which is right only as long as the module's `predict_step` ranks flashes alike."""
    module = lightning_module(network)
    if "predict_step" not in overridden_hooks(type(module)):
        return
    outputs = _predictions(module, transferred_batch(network, x))
    if outputs is None or outputs.numel() not in (len(x), 2 * len(x)):
        return
    columns = outputs.reshape(len(x), -1).float()
    theirs = columns[:, 0] if columns.shape[1] == 1 else columns[:, 1] - columns[:, 0]
    ranked = theirs[scores.argsort()]
    if not _are_close(ranked, ranked.sort().values):
        raise UserError(
            "its predict_step ranks flashes otherwise than its forward, from which the scores come. Move what "
            "predict_step does into forward, or remove it."
        )


def _predictions(module: Any, batch: Any) -> Tensor | None:
    """None unless they are a tensor. A `predict_step` is written for batches with labels, or for epochs alone."""
    for given in (batch, epochs_in(batch)):
        with suppress(Exception):
            takes_index = len(inspect.signature(module.predict_step).parameters) > 1
            outputs = module.predict_step(given, 0) if takes_index else module.predict_step(given)
            return outputs if isinstance(outputs, Tensor) else None
    return None
