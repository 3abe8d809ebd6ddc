"""Dropout masks for the compiled layers."""

import math

import numpy as np
import torch
from numpy import ndarray, uint64
from torch import nn

from p300lit.accelerator.compiling import compiled
from p300lit.models.blocks.layers import in_256ths


def draw_mask(dropout: nn.Dropout, *shape: int) -> tuple[ndarray, float]:
    """Bytes that are 1 for what is kept, and the factor that makes up for the rest. torch's generator seeds them."""
    dropped = in_256ths(dropout.p) if dropout.training else 0
    seed = int(torch.randint(2**63 - 1, ())) if dropped else 0
    return _draw(seed, dropped, math.prod(shape)).reshape(shape), 256 / (256 - dropped)


@compiled
def _draw(seed: int, dropped: int, count: int) -> ndarray:
    """The generator is SplitMix64, whose words do not depend on each other."""
    words = np.empty((count + 7) // 8, uint64)
    for i in range(len(words)):
        z = uint64(seed) + uint64(i + 1) * uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
        words[i] = z ^ (z >> uint64(31))
    kept, least = words.view(np.uint8)[:count], np.uint8(dropped)
    for i in range(count):
        kept[i] = kept[i] >= least
    return kept
