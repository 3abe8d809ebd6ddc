"""Adam's step as one compiled loop. torch's bookkeeping around a step takes a fifth of a compiled network's time."""

import numpy as np
from numpy import float32, ndarray
from torch.optim import Adam, AdamW

from p300lit.accelerator.compiling import compiled


class CompiledAdam:
    """Updates the weights and the state of torch's optimiser in place, so that its `state_dict` stays true.

    It is for weights whose gradients stay where they are, as those of a `Chain` do.
    """

    def __init__(self, optimizer: Adam) -> None:
        self.optimizer, self.is_decoupled = optimizer, isinstance(optimizer, AdamW)
        self.arrays: list[tuple[dict, list[ndarray]]] = []

    def step(self) -> None:
        if not self.arrays:
            self._first_step()
            return
        for group, arrays in self.arrays:
            _step(*arrays, group["lr"], *group["betas"], group["eps"], group["weight_decay"], self.is_decoupled)

    def _first_step(self) -> None:
        """torch makes the state in its first step. A resumed fit has it, and must round as an undisturbed one."""
        is_resumed = bool(self.optimizer.state)
        if not is_resumed:
            self.optimizer.step()
        for group in self.optimizer.param_groups:
            for weight in group["params"]:
                state = self.optimizer.state[weight]
                tensors = (weight.detach(), weight.grad, state["exp_avg"], state["exp_avg_sq"], state["step"])
                self.arrays.append((group, [tensor.view(-1).numpy() for tensor in tensors]))
        if is_resumed:
            self.step()


@compiled
def _step(
    weight: ndarray,
    gradient: ndarray,
    mean: ndarray,
    square: ndarray,
    count: ndarray,
    lr: float,
    beta1: float,
    beta2: float,
    eps: float,
    decay: float,
    is_decoupled: bool,
) -> None:
    count[0] += 1
    rate, correction = float32(lr / (1 - beta1 ** count[0])), float32(np.sqrt(1 - beta2 ** count[0]))
    if is_decoupled:
        shrink, penalty = (float32(1 - lr * decay), float32(0))
    else:
        shrink, penalty = (float32(1), float32(decay))
    for i in range(len(weight)):
        slope = gradient[i] + penalty * weight[i]
        mean[i] += float32(1 - beta1) * (slope - mean[i])
        square[i] = float32(beta2) * square[i] + float32(1 - beta2) * slope * slope
        weight[i] = shrink * weight[i] - rate * mean[i] / (np.sqrt(square[i]) / correction + float32(eps))
