"""A padded 3 x 3 convolution of small images with its activation, as loops over 16 images at a time.

With a few maps, a library's convolution leaves most of its vector lanes empty. Here each lane holds another image.
Images are (blocks, pixels, maps, 16). Kernels are (9, maps in, maps out), and the last axis is filled up to fours.
"""

from functools import cache

import numpy as np
from numpy import float32, ndarray

from p300lit.accelerator.compiling import compiled, expm1_series, inlined
from p300lit.accelerator.lanes import WIDTH, Lanes, full, if_less, load, store

GROUP = 4  # maps whose sums are kept in registers together
LINEAR, RELU, ELU = range(3)
_ZERO, _ONE, _LOWEST = float32(0), float32(1), float32(-18)


@cache
def neighbours(grid: int) -> ndarray:
    """(pixels, 9): the pixel that each tap reads, or -1 in the padding."""
    numbers = np.pad(np.arange(grid**2).reshape(grid, grid), 1, constant_values=-1)
    return np.lib.stride_tricks.sliding_window_view(numbers, (3, 3)).reshape(grid**2, 9).copy()


@inlined
def _activated(z: Lanes, activation: int) -> Lanes:
    zero = full(_ZERO)
    if activation == ELU:
        return if_less(z, zero, expm1_series(if_less(z, full(_LOWEST), full(_LOWEST), z)), z)
    if activation == RELU:
        return if_less(z, zero, zero, z)
    return z


@compiled
def convolve(x: ndarray, kernel: ndarray, bias: ndarray, reads: ndarray, activation: int, out: ndarray) -> None:
    """`reads` are the `neighbours`, and `bias` is filled up like the kernel."""
    n_blocks, n_pixels, n_in, _ = x.shape
    n_out = out.shape[2]
    for block in range(n_blocks):
        for pixel in range(n_pixels):
            for first in range(0, n_out, GROUP):
                a, b, c, d = full(bias[first]), full(bias[first + 1]), full(bias[first + 2]), full(bias[first + 3])
                for tap in range(9):
                    if reads[pixel, tap] < 0:
                        continue
                    start = (block * n_pixels + reads[pixel, tap]) * n_in
                    for i in range(n_in):
                        value, o = load(x, (start + i) * WIDTH), np.uint64(first)
                        a += value * kernel[tap, i, o]
                        b += value * kernel[tap, i, o + np.uint64(1)]
                        c += value * kernel[tap, i, o + np.uint64(2)]
                        d += value * kernel[tap, i, o + np.uint64(3)]
                place = ((block * n_pixels + pixel) * n_out + first) * WIDTH
                store(out, place, a)
                if first + 1 < n_out:
                    store(out, place + WIDTH, b)
                if first + 2 < n_out:
                    store(out, place + 2 * WIDTH, c)
                if first + 3 < n_out:
                    store(out, place + 3 * WIDTH, d)
        if activation != LINEAR:
            size = n_pixels * n_out * WIDTH
            for place in range(block * size, (block + 1) * size, WIDTH):
                store(out, place, _activated(load(out, place), activation))


@compiled
def before_activation(d_out: ndarray, out: ndarray, activation: int, d_sum: ndarray) -> None:
    """The gradient of the sums, from that of the activation's outputs."""
    for place in range(0, out.size, WIDTH):
        value, slope = load(out, place), load(d_out, place)
        below = slope * (value + _ONE) if activation == ELU else full(_ZERO)
        store(d_sum, place, if_less(full(_ZERO), value, slope, below))


@compiled
def add_kernel_gradient(x: ndarray, d_sum: ndarray, reads: ndarray, d_kernel: ndarray) -> None:
    """Lane by lane, so `d_kernel` has one more axis of 16. What it gets in the places that fill up means nothing."""
    n_blocks, n_pixels, n_in, _ = x.shape
    n_out, n_filled = d_sum.shape[2], d_kernel.shape[2]
    for block in range(n_blocks):
        for first in range(0, n_out, GROUP):
            second, third, fourth = min(first + 1, n_out - 1), min(first + 2, n_out - 1), min(first + 3, n_out - 1)
            for tap in range(9):
                for i in range(n_in):
                    place = ((tap * n_in + i) * n_filled + first) * WIDTH
                    a, b = load(d_kernel, place), load(d_kernel, place + WIDTH)
                    c, d = load(d_kernel, place + 2 * WIDTH), load(d_kernel, place + 3 * WIDTH)
                    for pixel in range(n_pixels):
                        if reads[pixel, tap] < 0:
                            continue
                        value = load(x, ((block * n_pixels + reads[pixel, tap]) * n_in + i) * WIDTH)
                        start = (block * n_pixels + pixel) * n_out
                        a += value * load(d_sum, (start + first) * WIDTH)
                        b += value * load(d_sum, (start + second) * WIDTH)
                        c += value * load(d_sum, (start + third) * WIDTH)
                        d += value * load(d_sum, (start + fourth) * WIDTH)
                    store(d_kernel, place, a)
                    store(d_kernel, place + WIDTH, b)
                    store(d_kernel, place + 2 * WIDTH, c)
                    store(d_kernel, place + 3 * WIDTH, d)
