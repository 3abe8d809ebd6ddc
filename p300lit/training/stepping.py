"""Adam's step without its bookkeeping, which takes longer than a small network's arithmetic."""

from collections.abc import Callable

import torch


def fast_step(optimizer: torch.optim.Optimizer) -> Callable[[], object]:
    """A call that does what `optimizer.step` does, for as long as the optimiser keeps its state and rates."""
    name = "_fused_adamw_" if isinstance(optimizer, torch.optim.AdamW) else "_fused_adam_"
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    ready = all(weight.is_cpu and weight in optimizer.state for weight in weights)
    if not (ready and isinstance(optimizer, torch.optim.Adam) and hasattr(torch, name)):
        return optimizer.step
    kernel = getattr(torch, name)
    counts = torch.stack([optimizer.state[weight]["step"] for weight in weights])  # so that one addition serves all
    for weight, count in zip(weights, counts, strict=True):
        optimizer.state[weight]["step"] = count
    calls: list[tuple] = []
    for group in (group for group in optimizer.param_groups if group["params"]):
        own = group["params"]
        state = [[optimizer.state[weight][key] for weight in own] for key in ("exp_avg", "exp_avg_sq", "step")]
        settings = {key: group[key] for key in ("lr", "weight_decay", "eps", "amsgrad", "maximize")}
        settings["beta1"], settings["beta2"] = group["betas"]
        calls.append((own, [weight.data for weight in own], *state, settings))

    def step() -> None:
        if any(weight.grad is None for weight in weights):
            optimizer.step()
            return
        counts.add_(1)
        for own, values, means, squares, steps, settings in calls:
            kernel(values, [weight.grad for weight in own], means, squares, [], steps, **settings)

    return step
