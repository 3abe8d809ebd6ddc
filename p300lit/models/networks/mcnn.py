"""MCNN-1 of Cecotti and Gräser."""

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.models.network import Network, log_odds
from p300lit.models.networks.ccnn import CCNN, PREPROCESS, SOURCE, SPACE, TRAINING
from p300lit.models.recipe import ModelDefaults


class MCNN(Network):
    """CCNNs that each learn from all targets and their own share of the non-targets; outputs are averaged."""

    defaults = ModelDefaults(SOURCE, PREPROCESS, TRAINING, space=SPACE)

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_networks: PositiveInt = 5,
        spatial_filters: PositiveInt = 10,
        filters: PositiveInt = 50,
        kernel: PositiveInt = 13,
        dense: PositiveInt = 100,
    ) -> None:
        super().__init__()
        sizes = (n_chans, n_times, spatial_filters, filters, kernel, dense)
        self.networks = nn.ModuleList(CCNN(*sizes) for _ in range(n_networks))

    def named_blocks(self) -> dict[str, nn.Module]:
        """A block is that layer of every network."""
        names = ("spatial", "temporal", "dense", "output")
        return {name: nn.ModuleList(getattr(network, name) for network in self.networks) for name in names}

    def logits(self, x: Tensor) -> Tensor:
        return torch.stack([network(x).log_softmax(dim=1) for network in self.networks]).logsumexp(dim=0)

    def loss(self, x: Tensor, y: Tensor, weight: Tensor | None = None, row: Tensor | None = None) -> Tensor:
        count = len(self.networks)
        row = torch.arange(len(y), device=y.device) if row is None else row
        is_trained_on = (row % count == torch.arange(count, device=y.device)[:, None]) | (y > 0.5)
        scores = torch.stack([log_odds(network(x)) for network in self.networks])
        losses = F.binary_cross_entropy_with_logits(scores, y.expand_as(scores), weight, reduction="none")
        return (losses * is_trained_on).sum() / is_trained_on.sum()
