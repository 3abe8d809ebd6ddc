"""An optimiser's step without its bookkeeping, which takes longer than a small network's arithmetic."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer

_KERNELS: dict[type, str] = {Adam: "_fused_adam_", AdamW: "_fused_adamw_", SGD: "_fused_sgd_"}


def fast_step(optimizer: Optimizer) -> Callable[[], object]:
    """A call that does what `optimizer.step` does, for as long as the optimiser keeps its state and rates."""
    kernel = getattr(torch, _KERNELS.get(type(optimizer), ""), None)
    groups = [group for group in optimizer.param_groups if group["params"]]
    weights = [weight for group in groups for weight in group["params"]]
    if kernel is None or not all(weight.is_cpu and optimizer.state.get(weight) for weight in weights):
        return optimizer.step
    counts = None if isinstance(optimizer, SGD) else _share_counts([optimizer.state[weight] for weight in weights])
    calls = [(group["params"], [w.data for w in group["params"]], *_arguments(optimizer, group)) for group in groups]

    def step() -> None:
        if any(weight.grad is None for weight in weights):
            optimizer.step()
            return
        if counts is not None:
            counts.add_(1)
        for own, values, state, settings in calls:
            kernel(values, [weight.grad for weight in own], *state, **settings)

    return step


def _share_counts(states: list[dict[str, Tensor]]) -> Tensor:
    """Make every weight's count of steps a view of one tensor, so that one addition serves all."""
    counts = torch.stack([state["step"] for state in states])
    for state, count in zip(states, counts, strict=True):
        state["step"] = count
    return counts


def _arguments(optimizer: Optimizer, group: dict[str, Any]) -> tuple[list[list[Tensor]], dict[str, Any]]:
    """What the kernel takes after the weights and their gradients."""

    def state(key: str) -> list[Tensor]:
        return [optimizer.state[weight][key] for weight in group["params"]]

    settings = {key: group[key] for key in ("lr", "weight_decay", "maximize")}
    if isinstance(optimizer, SGD):
        settings |= {key: group[key] for key in ("momentum", "dampening", "nesterov")}
        return [state("momentum_buffer")], settings | {"is_first_step": False}
    settings |= {"eps": group["eps"], "amsgrad": False, "beta1": group["betas"][0], "beta2": group["betas"][1]}
    return [state("exp_avg"), state("exp_avg_sq"), [], state("step")], settings
