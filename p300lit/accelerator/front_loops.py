"""The arithmetic of `Front`, one filter at a time, while that filter's map is in the processor's cache.

Time is dealt out by its place in the pooling window: a map's `rows[p, s * batch + b]` is example b at the time
s * size + p, and row p has `lengths[p]` values. Pooling then combines whole rows, and every inner loop runs along one.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from p300lit.accelerator.compiling import compiled, expm1, inlined


@compiled
def deal(x: ndarray, size: int, kernel: int) -> tuple[ndarray, ndarray]:
    """(batch, channels, times) as (channels, size, steps, batch), and the lengths of a map's rows."""
    batch, n_chans, n_times = x.shape
    dealt, lengths = np.empty((n_chans, size, -(-n_times // size), batch), float32), np.empty(size, np.int64)
    for p in range(size):
        lengths[p] = (n_times - kernel + size - p) // size * batch
    for c in range(n_chans):
        for p in range(size):
            for s in range((n_times - p + size - 1) // size):
                for b in range(batch):
                    dealt[c, p, s, b] = x[b, c, uint64(s * size + p)]
    return dealt, lengths


@inlined
def _tap(dealt: ndarray, kernel: int, tap: int, place: int) -> ndarray:
    """The input that one weight of a filter meets along the row `place`."""
    step, place = divmod(place + tap % kernel, dealt.shape[1])
    return dealt[tap // kernel, place, step:].ravel()


@inlined
def _convolve(dealt: ndarray, lengths: ndarray, weight: ndarray, bias: float32, elu: bool, rows: ndarray) -> None:
    """Fill `rows` with the convolution, after an ELU or a ReLU."""
    kernel, w = weight.shape[1], weight.ravel()
    for p, length in enumerate(lengths):
        row = rows[p]
        for n in range(length):
            row[n] = bias
        for i in range(0, len(w) - 2, 3):  # three taps at a time, for a third of the stores
            x0, x1, x2 = _tap(dealt, kernel, i, p), _tap(dealt, kernel, i + 1, p), _tap(dealt, kernel, i + 2, p)
            w0, w1, w2 = w[i], w[i + 1], w[i + 2]
            for n in range(length):
                row[n] += w0 * x0[n] + w1 * x1[n] + w2 * x2[n]
        for i in range(len(w) - len(w) % 3, len(w)):
            x0, w0 = _tap(dealt, kernel, i, p), w[i]
            for n in range(length):
                row[n] += w0 * x0[n]
        for n in range(length):
            z = row[n]
            row[n] = (expm1(z) if elu else float32(0)) if z <= 0 else z


@inlined
def _correlate(dealt: ndarray, place: int, dz: ndarray, d_weight: ndarray) -> float32:
    """Add one row's share to a filter's gradient, and return its share of the bias's."""
    kernel, dw, total = d_weight.shape[1], d_weight.ravel(), float32(0)
    for i in range(0, len(dw) - 2, 3):
        x0, x1 = _tap(dealt, kernel, i, place), _tap(dealt, kernel, i + 1, place)
        x2, s0, s1, s2 = _tap(dealt, kernel, i + 2, place), float32(0), float32(0), float32(0)
        for n in range(len(dz)):
            s0, s1, s2 = s0 + dz[n] * x0[n], s1 + dz[n] * x1[n], s2 + dz[n] * x2[n]
        dw[i], dw[i + 1], dw[i + 2] = dw[i] + s0, dw[i + 1] + s1, dw[i + 2] + s2
    for i in range(len(dw) - len(dw) % 3, len(dw)):
        x0, s0 = _tap(dealt, kernel, i, place), float32(0)
        for n in range(len(dz)):
            s0 += dz[n] * x0[n]
        dw[i] += s0
    for n in range(len(dz)):
        total += dz[n]
    return total


@inlined
def _moments(rows: ndarray, lengths: ndarray, centre: float32) -> tuple[float, float]:
    """The mean of `rows - centre`, and of its square."""
    first = second = 0.0
    for p, length in enumerate(lengths):
        row, plain, squared = rows[p], float32(0), float32(0)
        for n in range(length):
            plain += row[n] - centre
            squared += (row[n] - centre) * (row[n] - centre)
        first, second = first + float(plain), second + float(squared)
    return first / lengths.sum(), second / lengths.sum()


@inlined
def _pool(rows: ndarray, scale: float32, shift: float32, largest: bool, passes: ndarray, out: ndarray) -> None:
    """Add up each window of `(rows * scale + shift) * passes`, or take its largest, which then alone passes."""
    out.fill(-np.inf if largest else 0)
    winner = np.zeros(len(out) if largest else 0, np.int32)
    for p in range(len(rows)):
        row, kept, place = rows[p], passes[p], np.int32(p)
        if largest:
            for n in range(len(out)):
                value, best, old = (row[n] * scale + shift) * float32(kept[n]), out[n], winner[n]
                wins = (value > best) | np.isnan(value)
                out[n], winner[n] = value if wins else best, place if wins else old
        else:
            for n in range(len(out)):
                out[n] += (row[n] * scale + shift) * float32(kept[n])
    for p in range(len(rows)):
        kept, place = passes[p], np.int32(p)
        for n in range(len(winner)):
            kept[n] &= winner[n] == place


@compiled
def forward(
    dealt: ndarray,
    lengths: ndarray,
    passes: ndarray,
    weights: tuple,
    norm: tuple,
    elu: bool,
    largest: bool,
    gain: float,
) -> tuple[ndarray, ndarray, ndarray]:
    """The pooled maps times `gain`; and for `backward` the maps, and each one's mean and inverse deviation."""
    (weight, bias, gamma, beta), (known_mean, known_variance, learns, momentum, eps) = weights, norm
    filters, count = len(weight), lengths.sum()
    maps, pooled = np.empty((filters, len(lengths), lengths[0]), float32), np.empty((filters, lengths[-1]), float32)
    used = np.empty((filters, 2), float32)
    for f in range(filters):
        _convolve(dealt, lengths, weight[f], bias[f], elu, maps[f])
        mean, variance = float(known_mean[f]), float(known_variance[f])
        if learns:
            mean = _moments(maps[f], lengths, float32(0))[0]
            variance = _moments(maps[f], lengths, float32(mean))[1]
            known_mean[f] += momentum * (mean - known_mean[f])
            known_variance[f] += momentum * (variance * count / (count - 1) - known_variance[f])
        used[f, 0], used[f, 1] = mean, 1 / np.sqrt(variance + eps)
        scale = gamma[f] * used[f, 1]
        _pool(maps[f], float32(gain * scale), float32(gain * (beta[f] - mean * scale)), largest, passes[f], pooled[f])
    return pooled, maps, used


@compiled
def backward(d_pooled: ndarray, saved: tuple, gradients: tuple) -> None:
    """Add to the gradients of the weights."""
    dealt, lengths, passes, maps, used, gamma, learns, elu, gain = saved
    d_weight, d_bias, d_gamma, d_beta = gradients
    dz = np.empty(lengths[0], float32)
    for f in range(len(maps)):
        grad, mean, inverse = d_pooled[f], used[f, 0], used[f, 1]
        for p in range(len(lengths)):
            row, kept, plain, weighted = maps[f, p], passes[f, p], float32(0), float32(0)
            for n in range(len(grad)):
                plain += grad[n] * float32(kept[n])
                weighted += grad[n] * float32(kept[n]) * (row[n] - mean)
            d_beta[f] += gain * plain
            d_gamma[f] += gain * inverse * weighted
        # Statistics that come from the batch pass on a gradient of their own.
        share = -gamma[f] * inverse / lengths.sum() if learns else 0.0
        direct, by_mean = float32(gain * gamma[f] * inverse), float32(share * d_beta[f])
        by_variance = float32(share * inverse * d_gamma[f])
        for p, length in enumerate(lengths):
            row, kept = maps[f, p], passes[f, p]
            for n in range(len(grad)):
                dz[n] = direct * grad[n] * float32(kept[n])
            dz[len(grad) :] = 0  # the times that fill no window
            for n in range(length):
                a = row[n]
                slope = (a + float32(1) if elu else float32(0)) if a <= 0 else float32(1)
                dz[n] = (dz[n] + by_mean + by_variance * (a - mean)) * slope
            d_bias[f] += _correlate(dealt, p, dz[:length], d_weight[f])
