"""Dropout masks for the compiled layers: the very ones that the plain layer would draw."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import nn

from p300lit.accelerator.compiling import compiled
from p300lit.models.blocks.layers import FEWEST_FOR_BYTES, in_256ths, random_bytes


def draw_mask(dropout: nn.Dropout, *shape: int) -> tuple[ndarray, float]:
    """Bytes that are 1 for what is kept, and the factor that makes up for the rest."""
    count = math.prod(shape)
    if not (dropout.training and dropout.p):
        return np.ones(shape, np.uint8), 1.0
    if count < FEWEST_FOR_BYTES:
        kept = torch.empty(shape).bernoulli_(1 - dropout.p)
        return kept.numpy().astype(np.uint8), 1 / (1 - dropout.p)
    dropped = in_256ths(dropout.p)
    is_kept = random_bytes(count).numpy()[:count] >= dropped
    return is_kept.view(np.uint8).reshape(shape), 256 / (256 - dropped)


@compiled
def deal_mask(mask: ndarray, size: int) -> ndarray:
    """(batch, filters, times) as (filters, size, steps * batch), which is how `front_loops` holds a map."""
    batch, filters, n_times = mask.shape
    steps = n_times // size
    dealt = np.empty((filters, size, steps * batch), np.uint8)
    for f in range(filters):
        for b in range(batch):
            row = mask[b, f]
            for p in range(size):
                for s in range(steps):
                    dealt[f, p, np.uint64(s * batch + b)] = row[np.uint64(s * size + p)]
    return dealt
