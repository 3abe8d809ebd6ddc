"""The front end of Vařeka's convolutional network."""

from torch import Tensor, nn

from p300lit.models.blocks.layers import ACTIVATIONS, Activation, Dropout, Pool, Pooling, ShortConv, fits


class Front(nn.Module):
    """Convolution across all channels, activation, batch norm, dropout and pooling."""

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
        self.conv = ShortConv(n_chans, filters, kernel)
        self.activation = ACTIVATIONS[activation]()
        self.norm = nn.BatchNorm1d(filters, eps=1e-3) if batch_norm else nn.Identity()
        self.dropout = Dropout(dropout)
        self.pool = Pool(pooling, pool_size)

    def forward(self, x: Tensor) -> Tensor:
        return self.pool(self.dropout(self.norm(self.activation(self.conv(x)))))
