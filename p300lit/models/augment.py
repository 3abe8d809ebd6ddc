"""Random changes to a training batch."""

import torch
from torch import Tensor

from p300lit.models.recipe import Recipe


def augment(
    x: Tensor, y: Tensor, weight: Tensor | None, recipe: Recipe, sfreq: float
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Shift each epoch in time, silence some of its channels, and mix it with another (Zhang et al. 2018)."""
    n, n_chans, n_times = x.shape
    reach = round(recipe.shift * sfreq)
    if reach:
        at = torch.arange(n_times, device=x.device) + torch.randint(-reach, reach + 1, (n, 1, 1), device=x.device)
        x = x.gather(2, at.clamp_(0, n_times - 1).expand(-1, n_chans, -1))
    rate = recipe.channel_dropout
    if rate:
        x = x * ((torch.rand(n, n_chans, 1, device=x.device) >= rate) / (1 - rate)).to(x.dtype)
    if recipe.mixup:
        concentration = torch.tensor(recipe.mixup, dtype=torch.float32)  # Beta has no other draws in half precision
        share = torch.distributions.Beta(concentration, concentration).sample((n,)).to(x)
        x = torch.lerp(x.roll(1, 0), x, share[:, None, None])
        weights = torch.ones_like(y) if weight is None else weight.to(y)
        weight = torch.lerp(weights.roll(1), weights, share)
        y = torch.lerp((weights * y).roll(1), weights * y, share) / weight
    return x, y, weight
