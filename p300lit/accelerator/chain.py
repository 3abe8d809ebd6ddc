"""Networks with their gradients written out, since autograd costs more than a small network's arithmetic.

Each link reads the weights of plain layers, and computes what they do but for rounding. Between links, maps have the
shape (maps, times, columns), or that of `image_loops`, where the first columns are the batch. A link's results are
overwritten by its next call.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from scipy.special import expit
from torch import Tensor, nn

from p300lit.accelerator import chain_loops, front_loops
from p300lit.accelerator.front import Statistics, run_front
from p300lit.accelerator.lanes import WIDTH
from p300lit.models.blocks.front import Front
from p300lit.models.blocks.layers import FEWEST_FOR_BYTES, Dropout, Pool, SharedFilters, in_256ths, random_bytes

# What a sigmoid's one output, or a softmax's two, add to the log-odds
_SIGNS = {1: np.array([1], np.float32), 2: np.array([-1, 1], np.float32)}


class Link:
    """`backward` takes the gradient of the last output, which it may overwrite, and returns that of the input."""

    batch: int  # the number of examples, which the chain sets
    passes_back = True  # whether a link before it needs that gradient

    def __init__(self, *weights: Tensor) -> None:
        self.weights = tuple(weight.detach().numpy() for weight in weights)
        gradients = [torch.zeros_like(weight) for weight in weights]
        self.learning = [pair for pair in zip(weights, gradients, strict=True) if pair[0].requires_grad]
        self.gradients = tuple(gradient.numpy() for gradient in gradients)
        self._buffers: dict[tuple, ndarray] = {}

    def buffer(self, name: str, *shape: int) -> ndarray:
        """Zeros at first, and one for each size of batch. torch aligns them for vector instructions."""
        key = (name, shape, self.batch)
        if key not in self._buffers:
            self._buffers[key] = torch.zeros(shape, dtype=torch.float32).numpy()
        return self._buffers[key]

    def forward(self, x: ndarray) -> ndarray:
        raise NotImplementedError

    def backward(self, d: ndarray) -> ndarray:
        raise NotImplementedError


class Columns(Link):
    """Begins a chain of `chain_loops`: it turns epochs into their maps."""

    def forward(self, x: ndarray) -> ndarray:
        out = self.buffer("out", *x.shape[1:], len(x) + -len(x) % WIDTH)
        chain_loops.to_columns(x.reshape(len(x), -1), out.reshape(-1, out.shape[-1]))
        return out


class FrontEnd(Link):
    """Begins a chain with Vařeka's front end, which takes epochs."""

    def __init__(self, front: Front) -> None:
        super().__init__(*front.conv.parameters(), *front.norm.parameters())
        self.front, self.known = front, Statistics(front.norm, front.conv.out_channels)

    def forward(self, x: ndarray) -> ndarray:
        pooled, self.saved = run_front(self.front, x, self.weights, self.known)
        return pooled.reshape(len(pooled), -1, len(x))

    def backward(self, d: ndarray) -> ndarray:
        for gradient in self.gradients:
            gradient.fill(0)
        front_loops.backward(d.reshape(len(d), -1), self.saved, self.gradients)
        return d[:0]


class Mix(Link):
    """Mixes the maps at every time."""

    def forward(self, x: ndarray) -> ndarray:
        self.shape, self.x = x.shape, x.reshape(self.weights[0].shape[1], -1)
        out = np.matmul(self.weights[0], self.x, out=self.buffer("out", len(self.weights[0]), self.x.shape[1]))
        return out.reshape(len(out), -1, x.shape[2])

    def backward(self, d: ndarray) -> ndarray:
        rows = d.reshape(len(d), -1)
        np.matmul(rows, self.x.T, out=self.gradients[0])
        if not self.passes_back:
            return d[:0]
        return np.matmul(self.weights[0].T, rows, out=self.buffer("d", *self.x.shape)).reshape(self.shape)


class Dense(Mix):
    """Mixes all maps and times, and adds a bias. Its maps have a single time."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__(layer.weight, layer.bias)

    def forward(self, x: ndarray) -> ndarray:
        out = super().forward(x)
        out += self.weights[1][:, None, None]
        return out

    def backward(self, d: ndarray) -> ndarray:
        d[:, 0].sum(1, out=self.gradients[1])
        return super().backward(d)


class Filters(Link):
    def __init__(self, layer: SharedFilters) -> None:
        super().__init__(layer.weight)
        self.before, self.taps = layer.before, self.weights[0][:, 0]

    def forward(self, x: ndarray) -> ndarray:
        self.x, out = x, self.buffer("out", *x.shape)
        self.scratch = self.buffer("scratch", 3, x.shape[1] + self.taps.shape[1] + 2 * chain_loops.AT_ONCE, WIDTH)
        chain_loops.apply_filters(x, self.taps, self.before, self.scratch, out)
        return out

    def backward(self, d: ndarray) -> ndarray:
        chain_loops.filter_gradients(self.x, d, self.before, self.scratch, self.gradients[0][:, 0])
        if self.passes_back:
            after = self.taps.shape[1] - 1 - self.before
            chain_loops.apply_filters(d, self.taps[:, ::-1].copy(), after, self.scratch, d)
        return d


class NormPool(Link):
    """Batch norm, ELU and pooling."""

    def __init__(self, norm: nn.BatchNorm1d, pool: Pool) -> None:
        super().__init__(norm.weight, norm.bias)
        self.norm, self.size, self.largest = norm, pool.size, pool.kind == "max"
        self.known = Statistics(norm, norm.num_features)

    def forward(self, x: ndarray) -> ndarray:
        maps, times, columns = x.shape
        real, out = self.buffer("real", columns), self.buffer("out", maps, times // self.size, columns)
        real[: self.batch] = 1
        self.x, self.saved = x, (self.buffer("used", maps, 2), self.buffer("slopes", *x.shape))
        norm = self.known.for_batch()
        chain_loops.norm_pool(x, real, self.weights, norm, self.size, self.largest, self.saved, out)
        return out

    def backward(self, d: ndarray) -> ndarray:
        gamma, learns = self.weights[0], self.norm.training
        chain_loops.norm_pool_gradients(self.x, d, self.batch, gamma, learns, self.size, self.saved, self.gradients)
        return self.saved[1]


class ActivateNorm(Link):
    """ELU or ReLU and then batch norm, for a dense layer's maps with no columns to spare."""

    def __init__(self, activation: nn.Module, norm: nn.BatchNorm1d) -> None:
        super().__init__(norm.weight, norm.bias)
        self.elu, self.norm = isinstance(activation, nn.ELU), norm
        self.known = Statistics(norm, norm.num_features)

    def forward(self, x: ndarray) -> ndarray:
        z = x[:, 0]
        low = np.expm1(np.minimum(z, 0)) if self.elu else 0
        self.slope, z = low + 1 if self.elu else z > 0, np.maximum(z, 0) + low
        known_mean, known_variance, learns, momentum, eps = self.known.for_batch()
        mean = z.sum(1) / self.batch if learns else known_mean
        z -= mean[:, None]
        variance = np.vecdot(z, z) / self.batch if learns else known_variance
        if learns:
            known_mean += momentum * (mean - known_mean)
            known_variance += momentum * (variance * (self.batch / (self.batch - 1)) - known_variance)
        inverse = 1 / np.sqrt(variance + eps)
        self.normal, self.scale = z * inverse[:, None], (self.weights[0] * inverse)[:, None]
        return (z * self.scale + self.weights[1][:, None])[:, None]

    def backward(self, d: ndarray) -> ndarray:
        g = d[:, 0]
        d_weight, d_bias = np.vecdot(g, self.normal, out=self.gradients[0]), g.sum(1, out=self.gradients[1])
        if self.norm.training:
            g -= (self.normal * d_weight[:, None] + d_bias[:, None]) / self.batch
        g *= self.scale * self.slope
        return d


class Drop(Link):
    """Dropout, with the very mask that the layer would draw."""

    def __init__(self, layer: Dropout) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: ndarray) -> ndarray:
        self.mask: ndarray | None = None
        if not (self.layer.training and self.layer.p):
            return x
        rows, dropped = self.buffer("rows", self.batch, x[..., 0].size), in_256ths(self.layer.p)
        if rows.size < FEWEST_FOR_BYTES:
            torch.from_numpy(rows).bernoulli_(1 - self.layer.p)
            rows /= 1 - self.layer.p
        else:
            chain_loops.gains(random_bytes(rows.size).numpy(), dropped, rows.ravel())
        self.mask = self.buffer("mask", *x.shape)
        chain_loops.to_columns(rows, self.mask.reshape(-1, x.shape[-1]))
        return np.multiply(x, self.mask, out=self.buffer("out", *x.shape))

    def backward(self, d: ndarray) -> ndarray:
        if self.mask is None:
            return d
        return np.multiply(d, self.mask.reshape(d.shape), out=d)


class UnderAutograd(Link):
    """Plain layers, where writing out their gradients would gain little. `step` takes the maps and the batch's size."""

    def __init__(self, step: Callable[[Tensor, int], Tensor], *weights: Tensor) -> None:
        super().__init__(*weights)
        self.step = step

    def forward(self, x: ndarray) -> ndarray:
        self.x = torch.from_numpy(x).requires_grad_()
        self.out = self.step(self.x, self.batch)
        return self.out.detach().contiguous().numpy()

    def backward(self, d: ndarray) -> ndarray:
        weights = [weight for weight, _ in self.learning]
        d_x, *found = torch.autograd.grad(self.out, [self.x, *weights], torch.from_numpy(d).view(self.out.shape))
        for (_, gradient), value in zip(self.learning, found, strict=True):
            gradient.copy_(value)
        return d_x.contiguous().numpy()


class Chain:
    """Stands in for a network during one fit on a CPU. The weights must stay where they are."""

    def __init__(self, links: Sequence[Link]) -> None:
        first = next(i for i, link in enumerate(links) if link.learning)
        self.links, self.backwards = links, links[first:][::-1]
        links[first].passes_back = False

    def _outputs(self, x: Tensor) -> ndarray:
        maps = x.contiguous().numpy()
        batch = len(maps)
        for link in self.links:
            link.batch = batch
            maps = link.forward(maps)
        return maps

    @np.errstate(all="ignore")  # as in torch; a fit that diverges is told by its loss
    def log_odds(self, x: Tensor) -> Tensor:
        outputs = self._outputs(x)
        return torch.from_numpy(_SIGNS[len(outputs)] @ outputs[:, 0, : len(x)])

    @np.errstate(all="ignore")
    def backpropagate(self, x: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """What `Network.loss` gives. Its gradients replace those that the weights had."""
        outputs, target = self._outputs(x), y.numpy()
        batch, d = len(target), np.zeros_like(outputs)
        signs = _SIGNS[len(outputs)]
        odds = signs @ outputs[:, 0, :batch]
        share = np.full_like(odds, 1 / batch) if weight is None else weight.numpy() / batch
        d[:, 0, :batch] = np.outer(signs, share * (expit(odds) - target))
        for link in self.backwards:
            d = link.backward(d)
            for tensor, gradient in link.learning:
                tensor.grad = gradient
        return torch.from_numpy(np.asarray((share * (np.logaddexp(0, odds) - target * odds)).sum()))
