"""Would several fits of `eegnet` be faster as one batched network? Each has its own weights and batches, of noise.

python benchmarks/batched.py
"""

import time
from collections.abc import Callable
from statistics import median

import torch
from common import hardware, print_table
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.func import functional_call, stack_module_state, vmap
from torch.nn import functional as F

from p300lit.accelerator.stand_ins import stand_in_for
from p300lit.models.network import log_odds
from p300lit.models.networks.eegnet import EEGNet

Step = Callable[[], Tensor]  # gives the first fit's gradient of its spatial filters


def fits(count: int) -> tuple[list[EEGNet], Tensor, Tensor]:
    """The first is the same for any count. Without dropout, since `vmap` draws all fits' masks from one generator."""
    own = []
    for seed in range(count):
        torch.manual_seed(seed)
        own.append((EEGNet(8, 64, 80, dropout=0), torch.randn(64, 8, 64), torch.rand(64).round()))
    networks, x, y = zip(*own, strict=True)
    return list(networks), torch.stack(x), torch.stack(y)


def alone(*, compiled: bool) -> Step:
    (network,), x, y = fits(1)
    chain = stand_in_for(network).chain

    def step() -> Tensor:
        network.zero_grad()
        chain.backpropagate(x[0], y[0], None) if compiled else network.loss(x[0], y[0]).backward()
        return network.spatial.weight.grad

    return step


def batched(count: int) -> Step:
    networks, x, y = fits(count)
    weights, buffers = stack_module_state(networks)

    def loss(weights: dict, buffers: dict, x: Tensor, y: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(log_odds(functional_call(networks[0], (weights, buffers), x)), y)

    def step() -> Tensor:
        gradients = torch.autograd.grad(vmap(loss)(weights, buffers, x, y).sum(), list(weights.values()))
        return dict(zip(weights, gradients, strict=True))["spatial.weight"][0]

    return step


def main() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    sides = {"One fit, plain layers": (1, alone(compiled=False)), "One fit, compiled loops": (1, alone(compiled=True))}
    sides |= {f"{count} fits as one network": (count, batched(count)) for count in (3, 5, 20)}
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(15):
        for name, (count, step) in sides.items():
            step()
            began = time.perf_counter()
            for _ in range(5):
                step()
            times[name].append((time.perf_counter() - began) / 5 / count)
    exact = sides["One fit, plain layers"][1]()
    rows = [
        [name, f"{1000 * median(times[name]):.2f}", f"{float((step() - exact).abs().max() / exact.abs().max()):.0e}"]
        for name, (_, step) in sides.items()
    ]
    print(hardware(), end="\n\n")
    print_table(["", "ms for a fit's gradients", "Relative difference from the plain layers"], rows)


if __name__ == "__main__":
    main()
