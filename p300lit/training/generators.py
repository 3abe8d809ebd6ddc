"""The random generators that a fit draws on."""

import random
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

_OF_CPU = "random_state"


def seed_torch(seed: int) -> None:
    """The CPU's generator alone, from which weights are drawn. `torch.manual_seed` would reseed the caller's GPUs."""
    torch.default_generator.manual_seed(seed)


def seed_all(seed: int, device: torch.device) -> None:
    """Those of Python, NumPy, the CPU and this device."""
    random.seed(seed)
    np.random.seed(seed)
    seed_torch(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


def random_state(device: torch.device) -> dict[str, Tensor]:
    """Of the CPU and of this device."""
    state = {_OF_CPU: torch.get_rng_state()}
    if device.type != "cpu":
        state[f"{device.type}_random_state"] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: Mapping[str, Tensor], device: torch.device) -> None:
    """The state may be of a machine with other devices."""
    torch.set_rng_state(state[_OF_CPU].cpu())
    of_device = state.get(f"{device.type}_random_state")
    if of_device is not None:
        torch.get_device_module(device).set_rng_state(of_device.cpu(), device)


@contextmanager
def keeping_random_state(device: torch.device) -> Iterator[None]:
    """After the block, the generators that `seed_all` seeds are as they were."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(set_random_state, random_state(device), device)
        yield
