"""The front end of Vařeka's convolutional network."""

from torch import Tensor, nn

from p300lit.models.blocks.layers import ACTIVATIONS, Activation, Dropout, Pool, Pooling, ShortConv, can_fuse, fits

# With more weights in a filter, or fewer pooled steps in a batch, torch's own layers are the faster.
_MOST_TAPS = _SHORTEST_ROW = 128


class Front(nn.Module):
    """Convolution across all channels, activation, batch norm, dropout and pooling.

    `plain` says what it computes. For batches on a CPU, `fused_front` does the same in a few compiled loops.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        filters: int,
        kernel: int,
        activation: Activation,
        batch_norm: bool,
        dropout: float,
        pooling: Pooling,
        pool_size: int,
    ) -> None:
        super().__init__()
        fits("kernel", kernel, n_times)
        fits("pool_size", pool_size, n_times - kernel + 1)
        self.n_steps = (n_times - kernel + 1) // pool_size
        self.is_short = n_chans * kernel <= _MOST_TAPS
        self.conv = ShortConv(n_chans, filters, kernel)
        self.activation = ACTIVATIONS[activation]()
        self.norm = nn.BatchNorm1d(filters, eps=1e-3) if batch_norm else nn.Identity()
        self.dropout = Dropout(dropout)
        self.pool = Pool(pooling, pool_size)

    def plain(self, x: Tensor) -> Tensor:
        return self.pool(self.dropout(self.norm(self.activation(self.conv(x)))))

    def forward(self, x: Tensor) -> Tensor:
        if not (can_fuse(x) and self.is_short) or x.requires_grad or x.shape[0] * self.n_steps < _SHORTEST_ROW:
            return self.plain(x)
        from p300lit.models.blocks.fused.front import fused_front

        return fused_front(self, x)
