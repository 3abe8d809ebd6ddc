"""A padded 3 x 3 convolution of small images with its activation, as loops over 16 examples at a time.

With a few maps, a library's convolution leaves most of its vector lanes empty. Here each lane holds another example.
Films are (frames, grid, grid, maps, columns). Kernels are (3, 3, maps in, maps out), with the last axis filled up to
fours.
"""

import numpy as np
from numpy import float32, ndarray

from p300lit.accelerator.compiling import compiled, expm1_series, inlined
from p300lit.accelerator.lanes import WIDTH, Lanes, full, if_less, load, load_one, store, total

GROUP = 4  # maps whose sums are kept in registers together
LINEAR, RELU, ELU = range(3)
_ZERO, _ONE, _LOWEST = float32(0), float32(1), float32(-18)


@inlined
def _activated(z: Lanes, activation: int) -> Lanes:
    zero = full(_ZERO)
    if activation == ELU:
        return if_less(z, zero, expm1_series(if_less(z, full(_LOWEST), full(_LOWEST), z)), z)
    if activation == RELU:
        return if_less(z, zero, zero, z)
    return z


@inlined
def _sums_at(x: ndarray, image: int, row: int, column: int, kernel: ndarray, bias: ndarray, first: int) -> tuple:
    """One pixel of the maps from `first` on. `image` is the place of the image's first lane in `x`."""
    _, grid, _, n_in, columns = x.shape
    n_filled = len(bias)
    left, right = max(column - 1, 0), min(column + 2, grid)
    a, b, c, d = full(bias[first]), full(bias[first + 1]), full(bias[first + 2]), full(bias[first + 3])
    for read_row in range(max(row - 1, 0), min(row + 2, grid)):
        # The maps of the pixels in a row follow each other, and so do their weights.
        place = image + (read_row * grid + left) * n_in * columns
        weight = ((read_row - row + 1) * 3 + left - column + 1) * n_in * n_filled + first
        for _ in range((right - left) * n_in):
            value = load(x, place)
            a += value * load_one(kernel, weight)
            b += value * load_one(kernel, weight + 1)
            c += value * load_one(kernel, weight + 2)
            d += value * load_one(kernel, weight + 3)
            place += columns
            weight += n_filled
    return a, b, c, d


@compiled
def convolve(x: ndarray, kernel: ndarray, bias: ndarray, activation: int, out: ndarray) -> None:
    """`bias` is filled up like the kernel."""
    frames, grid, _, n_in, columns = x.shape
    n_out = out.shape[3]
    for frame in range(frames):
        for lane in range(0, columns, WIDTH):
            image = frame * grid * grid * n_in * columns + lane
            for row in range(grid):
                for column in range(grid):
                    pixel = (frame * grid + row) * grid + column
                    for first in range(0, n_out, GROUP):
                        a, b, c, d = _sums_at(x, image, row, column, kernel, bias, first)
                        place = (pixel * n_out + first) * columns + lane
                        store(out, place, a)
                        if first + 1 < n_out:
                            store(out, place + columns, b)
                        if first + 2 < n_out:
                            store(out, place + 2 * columns, c)
                        if first + 3 < n_out:
                            store(out, place + 3 * columns, d)
        if activation != LINEAR:
            size = out.size // frames
            for place in range(frame * size, (frame + 1) * size, WIDTH):
                store(out, place, _activated(load(out, place), activation))


@compiled
def before_activation(d: ndarray, out: ndarray, activation: int, d_bias: ndarray) -> None:
    """Turn the gradient of the activation's outputs into that of its inputs, and sum this up for each map."""
    n_out, columns = out.shape[3:]
    by_lane = np.zeros((n_out, WIDTH), float32)
    for pixel in range(out.size // (n_out * columns)):
        for o in range(n_out):
            start = (pixel * n_out + o) * columns
            for place in range(start, start + columns, WIDTH):
                value, slope = load(out, place), load(d, place)
                below = slope * (value + _ONE) if activation == ELU else full(_ZERO)
                d_sum = if_less(full(_ZERO), value, slope, below)
                store(d, place, d_sum)
                store(by_lane, o * WIDTH, load(by_lane, o * WIDTH) + d_sum)
    for o in range(n_out):
        d_bias[o] = total(load(by_lane, o * WIDTH))


@inlined
def _add_images(x: ndarray, map_in: int, d_sum: ndarray, map_out: int, sums: ndarray, first: int) -> None:
    """Add what 16 images give the nine weights between two maps, which are named by the places where they begin."""
    _, grid, _, n_in, columns = x.shape
    pitch_in, pitch_out = n_in * columns, d_sum.shape[3] * columns
    for down in range(-1, 2):
        place = first + (down + 1) * 3 * WIDTH
        left, middle, right = load(sums, place), load(sums, place + WIDTH), load(sums, place + 2 * WIDTH)
        for row in range(max(-down, 0), min(grid - down, grid)):
            value_before = slope_before = full(_ZERO)
            for pixel in range(row * grid, (row + 1) * grid):
                value = load(x, map_in + (pixel + down * grid) * pitch_in)
                slope = load(d_sum, map_out + pixel * pitch_out)
                left += slope * value_before
                middle += slope * value
                right += slope_before * value
                value_before, slope_before = value, slope
        store(sums, place, left)
        store(sums, place + WIDTH, middle)
        store(sums, place + 2 * WIDTH, right)


@compiled
def kernel_gradient(x: ndarray, d_sum: ndarray, d_weight: ndarray) -> None:
    """`d_weight` is flat, in torch's order: maps out, maps in, and the nine taps."""
    frames, grid, _, n_in, columns = x.shape
    n_out = d_sum.shape[3]
    by_lane = np.zeros((len(d_weight), WIDTH), float32)
    for frame in range(frames):
        for lane in range(0, columns, WIDTH):
            for o in range(n_out):
                map_out = (frame * grid * grid * n_out + o) * columns + lane
                for i in range(n_in):
                    map_in = (frame * grid * grid * n_in + i) * columns + lane
                    _add_images(x, map_in, d_sum, map_out, by_lane, (o * n_in + i) * 9 * WIDTH)
    for weight in range(len(d_weight)):
        d_weight[weight] = total(load(by_lane, weight * WIDTH))
