"""What takes the place of a network's `loss` and `logits` in a fit. None owns weights: they read the network's."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F
from torch.optim import Adam, Optimizer

from p300lit.accelerator.adam import CompiledAdam
from p300lit.accelerator.chain import ActivateNorm, Chain, Columns, Dense, Drop, Filters, FrontEnd, Link, Mix, NormPool
from p300lit.accelerator.front import fused_front
from p300lit.accelerator.images import Maddula, has_few_maps, maddula_links
from p300lit.accelerator.lstm import MOST_UNITS, fused_lstm
from p300lit.accelerator.patches import fused_patches
from p300lit.accelerator.rows import Gatherer, Rows
from p300lit.models.blocks.front import Front
from p300lit.models.network import Network, Stage, log_odds
from p300lit.models.networks.cnn_lstm import CNNLSTM
from p300lit.models.networks.eegnet import EEGNet
from p300lit.models.networks.oclnn import OCLNN
from p300lit.models.networks.snn import SpikingCNN
from p300lit.models.networks.vareka_cnn import VarekaCNN
from p300lit.models.networks.vareka_rnn import VarekaRNN

# Beyond these, torch's own layers are the faster.
_MOST_TAPS = 128  # weights in a filter
_SHORTEST_ROW = 128  # pooled steps in a batch


class StandIn:
    """The network's own layers under autograd. Its input has been through `prepare`, which a fit runs only once."""

    def __init__(self, network: Network) -> None:
        self.network, self.weights, self.gather = network, list(network.parameters()), Gatherer()
        stages = network.stages()
        # Augmented input changes with every batch, so there nothing can be computed ahead.
        self.constant = [] if network.recipe.augments else list(takewhile(_is_constant, stages))
        self.learning = stages[len(self.constant) :]

    def prepare(self, epochs: Tensor) -> Tensor:
        """Lay out the epochs, and run the frozen stages at the front."""
        return _through(self.constant, self.network.lay_out(epochs))

    def logits(self, x: Rows | Tensor) -> Tensor:
        x = self._gathered(x)
        if self.constant:
            return _through(self.learning, x)
        return self.network.logits(x)

    def log_odds(self, x: Rows | Tensor) -> Tensor:
        return log_odds(self.logits(x))

    def backpropagate(self, x: Rows | Tensor, y: Tensor, weight: Tensor | None, number: Tensor) -> Tensor:
        """The loss. Its gradients replace those that the weights had."""
        if type(self.network).loss is Network.loss:
            loss = F.binary_cross_entropy_with_logits(self.log_odds(x), y, weight)
        else:
            loss = self.network.loss(self._gathered(x), y, weight, number)
        for tensor in self.weights:
            tensor.grad = None
        loss.backward()
        return loss.detach()

    def stepper(self, optimizer: Optimizer) -> Callable[[], object]:
        """What takes the place of `optimizer.step`."""
        return optimizer.step

    def _gathered(self, x: Rows | Tensor) -> Tensor:
        return self.gather(x) if isinstance(x, Rows) else x


def _is_constant(stage: Stage) -> bool:
    module, _ = stage
    draws = any(isinstance(layer, nn.Dropout) and layer.p for layer in module.modules())
    return not (draws or any(weight.requires_grad for weight in module.parameters()))


def _through(stages: Sequence[Stage], x: Tensor) -> Tensor:
    for _, step in stages:
        x = step(x)
    return x


class CompiledLayers(StandIn):
    """Some layers are compiled loops, and autograd joins them to the others."""

    def __init__(self, network: Network, logits: Callable[[Any, Tensor], Tensor]) -> None:
        super().__init__(network)
        self._logits = logits

    def logits(self, x: Rows | Tensor) -> Tensor:
        return self._logits(self.network, self._gathered(x))


class CompiledPatches(StandIn):
    """OCLNN's one convolution reads the examples where they are stored."""

    network: OCLNN

    def logits(self, x: Rows | Tensor) -> Tensor:
        if isinstance(x, Tensor):
            return self.network.logits(x)
        return self.network.output(fused_patches(self.network.conv, x).flatten(1))


class CompiledNetwork(StandIn):
    """The whole network as a `Chain`."""

    def __init__(self, network: Network, links_of: Callable[[Any, Sequence[Stage]], list[Link]]) -> None:
        super().__init__(network)
        self.chain = Chain(links_of(network, self.learning))

    def log_odds(self, x: Rows | Tensor) -> Tensor:
        return self.chain.log_odds(self._gathered(x))

    def backpropagate(self, x: Rows | Tensor, y: Tensor, weight: Tensor | None, number: Tensor) -> Tensor:
        return self.chain.backpropagate(self._gathered(x), y, weight)

    def stepper(self, optimizer: Optimizer) -> Callable[[], object]:
        if isinstance(optimizer, Adam):
            return CompiledAdam(optimizer).step
        return optimizer.step


def _is_short(front: Front) -> bool:
    return front.conv.in_channels * front.conv.kernel_size[0] <= _MOST_TAPS


def _front(front: Front, x: Tensor) -> Tensor:
    if len(x) > 1 and _is_short(front) and len(x) * front.n_steps >= _SHORTEST_ROW:
        return fused_front(front, x)
    return front(x)


def _lstm(lstm: nn.LSTM, x: Tensor) -> Tensor:
    if len(x) > 1 and lstm.hidden_size <= MOST_UNITS:
        return fused_lstm(lstm, x)
    return lstm(x)[0]


def _cnn_logits(network: VarekaCNN | SpikingCNN, x: Tensor) -> Tensor:
    return network.output(network.dense(_front(network.conv, x).flatten(1)))


def _cnn_lstm_logits(network: CNNLSTM, x: Tensor) -> Tensor:
    steps = _front(network.conv, x).transpose(1, 2)
    return network.output(_lstm(network.lstm, steps).flatten(1))


def _rnn_logits(network: VarekaRNN, x: Tensor) -> Tensor:
    return network.output(network.dense(_lstm(network.lstm, x)).flatten(1))


def _eegnet_links(network: EEGNet, learning: Sequence[Stage]) -> list[Link]:
    first: list[Any] = list(network.temporal)
    second: list[Any] = list(network.separable)
    links: dict[nn.Module, Link] = {  # by the stage at which each begins
        network.spatial: Mix(network.spatial.weight),
        first[0]: Filters(first[0]),
        first[1]: NormPool(first[1], first[3]),
        first[4]: Drop(first[4]),
        second[0]: Filters(second[0]),
        second[1]: Mix(second[1].weight),
        second[2]: NormPool(second[2], second[4]),
        second[5]: Drop(second[5]),
        network.output: Dense(network.output),
    }
    return [Columns(), *(links[layer] for layer, _ in learning if layer in links)]


def _cnn_links(network: VarekaCNN, learning: Sequence[Stage]) -> list[Link]:
    layers: list[Any] = list(network.dense)
    links: list[Link] = [FrontEnd(network.conv)]
    for first in range(0, len(layers), 4):
        linear, activation, norm, dropout = layers[first : first + 4]
        links += [Dense(linear), ActivateNorm(activation, norm), Drop(dropout)]
    return [*links, Dense(network.output)]


def stand_in_for(network: Network) -> StandIn:
    """For a built-in network on a CPU, whose weights must then stay where they are."""
    if isinstance(network, EEGNet):
        return CompiledNetwork(network, _eegnet_links)
    if isinstance(network, VarekaCNN) and isinstance(network.conv.norm, nn.BatchNorm1d) and _is_short(network.conv):
        return CompiledNetwork(network, _cnn_links)
    if isinstance(network, VarekaCNN | SpikingCNN):
        return CompiledLayers(network, _cnn_logits)
    if isinstance(network, CNNLSTM):
        return CompiledLayers(network, _cnn_lstm_logits)
    if isinstance(network, VarekaRNN):
        return CompiledLayers(network, _rnn_logits)
    if isinstance(network, OCLNN):
        return CompiledPatches(network)
    if isinstance(network, Maddula) and has_few_maps(network):
        return CompiledNetwork(network, maddula_links)
    return StandIn(network)
