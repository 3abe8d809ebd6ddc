"""How much memory a fit will take, estimated before anything is allocated."""

from functools import lru_cache
from json import dumps, loads
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from p300lit.data.epoching.epochs import Geometry
from p300lit.errors import listing
from p300lit.limits import require_memory
from p300lit.models import is_our_network, is_users
from p300lit.models.estimator import Estimator
from p300lit.models.kinds import schema_of, sizes_in
from p300lit.models.spec import ModelSpec
from p300lit.training.examples.sampling import chunk_size

_COPIES_OF_WEIGHTS = 6  # themselves, their gradients, two moments, the best ones and a checkpoint's
_RESULTS_KEPT = 6  # of the largest layer in training: its steps, and their gradients


def bytes_to_fit(spec: ModelSpec, geometry: Geometry, n_epochs: int) -> int:
    """0 for a user's own class, which is not estimated since that would run its constructor twice."""
    if is_our_network(spec.kind):
        return _network_bytes(dumps(spec.plain()), geometry)
    if is_users(spec.kind):
        return 0
    model = spec.build(geometry)
    assert isinstance(model, Estimator)
    return model.working_bytes(n_epochs, len(geometry.channels), geometry.n_times)


def require_room_to_fit(spec: ModelSpec, geometry: Geometry, n_epochs: int) -> None:
    needed = bytes_to_fit(spec, geometry, n_epochs)
    enlarged = [f"{key} ({size:,})" for key, size in _enlarged(spec).items()]
    shape = f"{n_epochs:,} epochs of {len(geometry.channels)} channels and {geometry.n_times:,} samples"
    require_memory(needed, f"{spec.kind} on {shape}", f"Lower {listing([*enlarged, 'preprocess.sfreq'])}.")


def _enlarged(spec: ModelSpec) -> dict[str, int]:
    """The sizes that are above the model's defaults."""
    fields = schema_of(spec.kind).model_fields
    return {key: size for key, size in sizes_in(spec.kind, spec.params).items() if size > (fields[key].default or 0)}


@lru_cache(maxsize=64)
def _network_bytes(plain_spec: str, geometry: Geometry) -> int:
    """On torch's `meta` device, tensors have shapes and no storage."""
    spec = ModelSpec.from_plain(loads(plain_spec))
    with torch.device("meta"):
        network = spec.build(geometry)
    assert isinstance(network, nn.Module)
    weights = _COPIES_OF_WEIGHTS * sum(weight.nbytes for weight in network.parameters())
    # Following an epoch through an LSTM takes up to half a second there, which usual sizes are spared.
    if max(_enlarged(spec).values(), default=0) <= 256:
        return weights
    network.to("meta").eval()
    of_one, of_two = (_result_bytes(network, count, geometry) for count in (1, 2))
    largest = max(two - one for one, two in zip(of_one, of_two, strict=False))  # what does not grow is weights
    at_once = chunk_size(len(geometry.channels) * geometry.n_times)
    return weights + largest * max(_RESULTS_KEPT * spec.recipe.batch_size, 2 * at_once)


class _Results(TorchFunctionMode):
    """Notes the size of each tensor that a torch function returns."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        first = result[0] if isinstance(result, tuple) and result else result
        self.sizes.append(first.nbytes if isinstance(first, Tensor) else 0)
        return result


def _result_bytes(network: nn.Module, n_epochs: int, geometry: Geometry) -> list[int]:
    epochs = torch.empty(n_epochs, len(geometry.channels), geometry.n_times, device="meta")
    with _Results() as results:
        network(epochs)
    return results.sizes
