"""The arithmetic of EEGNet's links, on 16 examples at once.

Maps have the shape (maps, times, columns). The columns are the batch, and then zeros up to a multiple of 16.
"""

import numpy as np
from numpy import float32, ndarray

from p300lit.accelerator.compiling import compiled, expm1_series, inlined
from p300lit.accelerator.lanes import WIDTH, Lanes, full, if_less, load, store, total, transpose

AT_ONCE = 4  # outputs of a filter, whose sums do not wait for each other


@compiled
def to_columns(rows: ndarray, out: ndarray) -> None:
    """Copy the rows of a matrix into the first columns of `out`."""
    (batch, length), columns = rows.shape, out.shape[1]
    whole_batch, whole_length = batch - batch % WIDTH, length - length % WIDTH
    for n in range(0, whole_length, WIDTH):
        for b in range(0, whole_batch, WIDTH):
            transpose(rows, b * length + n, length, out, n * columns + b, columns)
    for b in range(batch):
        for n in range(whole_length if b < whole_batch else 0, length):
            out[n, b] = rows[b, n]


@compiled
def gains(draws: ndarray, dropped: int, out: ndarray) -> None:
    """Dropout's factors, from a random byte for each."""
    least, gain = np.uint8(dropped), float32(256 / (256 - dropped))
    for n in range(len(out)):
        out[n] = gain if draws[n] >= least else float32(0)


@inlined
def _copy(source: ndarray, start: int, pitch: int, out: ndarray, place: int, out_pitch: int, count: int) -> None:
    for i in range(count):
        store(out, place + i * out_pitch, load(source, start + i * pitch))


@inlined
def _correlate(padded: ndarray, first: int, last: int, by: ndarray, length: int, out: ndarray, count: int) -> None:
    """out[i] = sum(by[j] * padded[i + j] for j < length), for i < count. `padded` is zero outside [first, last)."""
    for i in range(0, count, AT_ONCE):
        start, stop = max(first - i - AT_ONCE + 1, 0), min(last - i, length)
        s0 = s1 = s2 = s3 = full(0.0)
        at = (i + start) * WIDTH
        x0, x1, x2 = load(padded, at), load(padded, at + WIDTH), load(padded, at + 2 * WIDTH)
        for j in range(start, stop):
            w, x3 = load(by, j * WIDTH), load(padded, (i + j + 3) * WIDTH)
            s0, s1, s2, s3 = s0 + w * x0, s1 + w * x1, s2 + w * x2, s3 + w * x3
            x0, x1, x2 = x1, x2, x3
        store(out, i * WIDTH, s0)
        store(out, (i + 1) * WIDTH, s1)
        store(out, (i + 2) * WIDTH, s2)
        store(out, (i + 3) * WIDTH, s3)


@compiled
def apply_filters(x: ndarray, weight: ndarray, before: int, scratch: ndarray, out: ndarray) -> None:
    """Each row of `weight` filters its share of the maps, which get `before` zeros in front. `out` may be `x`.

    `scratch` has the shape (3, times + kernel + 2 * AT_ONCE, 16).
    """
    (maps, times, columns), kernel = x.shape, weight.shape[1]
    padded, taps, result = scratch[0], scratch[1], scratch[2]
    padded.fill(0)
    for m in range(maps):
        for k in range(kernel):
            store(taps, k * WIDTH, weight[m // (maps // len(weight)), k])
        for at in range(m * times * columns, m * times * columns + columns, WIDTH):
            _copy(x, at, columns, padded, before * WIDTH, WIDTH, times)
            _correlate(padded, before, before + times, taps, kernel, result, times)
            _copy(result, 0, WIDTH, out, at, columns, times)


@compiled
def filter_gradients(x: ndarray, d: ndarray, before: int, scratch: ndarray, d_weight: ndarray) -> None:
    """Of the weights of `apply_filters`, from the gradient of its output."""
    (maps, times, columns), kernel = x.shape, d_weight.shape[1]
    padded, pull, result = scratch[0], scratch[1], scratch[2]
    padded.fill(0)
    d_weight.fill(0)
    for m in range(maps):
        for at in range(m * times * columns, m * times * columns + columns, WIDTH):
            _copy(x, at, columns, padded, before * WIDTH, WIDTH, times)
            _copy(d, at, columns, pull, 0, WIDTH, times)
            _correlate(padded, before, before + times, pull, times, result, kernel)
            for k in range(kernel):
                d_weight[m // (maps // len(d_weight)), k] += total(load(result, k * WIDTH))


@inlined
def _moments(z: ndarray, real: ndarray, centre: float32, count: int) -> tuple[float32, float32]:
    """Of one map's real columns: the mean of `z - centre`, and of its square."""
    plain = squared = full(0.0)
    for b in range(0, len(real), WIDTH):
        plain_sum = squared_sum = full(0.0)
        for at in range(b, z.size, len(real)):
            v = load(z, at) - centre
            plain_sum, squared_sum = plain_sum + v, squared_sum + v * v
        plain, squared = plain + plain_sum * load(real, b), squared + squared_sum * load(real, b)
    return total(plain) / float32(count), total(squared) / float32(count)


@inlined
def _elu(v: Lanes) -> tuple[Lanes, Lanes]:
    """The value and the slope."""
    low = expm1_series(if_less(0.0, v, 0.0, if_less(v, -18.0, -18.0, v)))
    return if_less(0.0, v, v, low), low + 1.0


@compiled
def norm_pool(
    z: ndarray, real: ndarray, weights: tuple, norm: tuple, size: int, largest: bool, saved: tuple, out: ndarray
) -> None:
    """Batch norm, ELU and pooling. `real` is 1 for the batch's columns and 0 for the others.

    `saved` gets each map's mean and inverse deviation, and the slope of `out` by each normalised value.
    """
    (gamma, beta), (known_mean, known_variance, learns, momentum, eps), (used, slopes) = weights, norm, saved
    maps, times, columns = z.shape
    count = times * int(real.sum())
    for m in range(maps):
        row, slope, pooled = z[m], slopes[m], out[m]
        mean, variance = known_mean[m], known_variance[m]
        if learns:
            mean = _moments(row, real, float32(0), count)[0]
            variance = _moments(row, real, mean, count)[1]
            known_mean[m] += momentum * (mean - known_mean[m])
            known_variance[m] += momentum * (variance * count / max(count - 1, 1) - known_variance[m])
        used[m, 0], used[m, 1] = mean, 1 / np.sqrt(variance + eps)
        scale, shift = gamma[m] * used[m, 1], beta[m]
        slope[times - times % size :].fill(0)  # the times that fill no window
        for step in range(times // size):
            for b in range(0, columns, WIDTH):
                first, share = step * size * columns + b, load(real, b)
                if largest:  # ELU keeps the order, so it can follow the pooling
                    best, winner = (load(row, first) - mean) * scale + shift, full(0.0)
                    for p in range(1, size):
                        v = (load(row, first + p * columns) - mean) * scale + shift
                        best, winner = if_less(best, v, v, best), if_less(best, v, float32(p), winner)
                    value, rise = _elu(best)
                    for p in range(size):
                        miss = winner - float32(p)
                        store(slope, first + p * columns, if_less(0.0, miss * miss, 0.0, rise * share))
                else:
                    value, share = full(0.0), share * float32(1 / size)
                    for p in range(size):
                        one, rise = _elu((load(row, first + p * columns) - mean) * scale + shift)
                        value = value + one
                        store(slope, first + p * columns, rise * share)
                store(pooled, step * columns + b, value * share)


@compiled
def norm_pool_gradients(
    z: ndarray, d: ndarray, batch: int, gamma: ndarray, learns: bool, size: int, saved: tuple, gradients: tuple
) -> None:
    """From the gradient `d` of the output. That of `z` takes the place of the slopes."""
    (used, slopes), (d_gamma, d_beta), (maps, times, columns) = saved, gradients, z.shape
    for m in range(maps):
        row, g, pull, mean, inverse = z[m], slopes[m], d[m], used[m, 0], used[m, 1]
        plain = weighted = full(0.0)
        for step in range(times // size):
            for b in range(0, columns, WIDTH):
                by, plain_sum, weighted_sum = load(pull, step * columns + b), full(0.0), full(0.0)
                for p in range(size):
                    at = (step * size + p) * columns + b
                    v = load(g, at) * by
                    plain_sum, weighted_sum = plain_sum + v, weighted_sum + v * (load(row, at) - mean)
                    store(g, at, v)
                plain, weighted = plain + plain_sum, weighted + weighted_sum
        d_beta[m], d_gamma[m] = total(plain), total(weighted) * inverse
        # Statistics that come from the batch pass on a gradient of their own.
        share, scale = float32(1 / (times * batch) if learns else 0), gamma[m] * inverse
        by_mean, by_variance = share * d_beta[m], share * d_gamma[m] * inverse
        for at in range(0, row.size, WIDTH):
            store(g, at, (load(g, at) - by_mean - (load(row, at) - mean) * by_variance) * scale)
