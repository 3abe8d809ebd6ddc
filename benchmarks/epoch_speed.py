"""Seconds for a training epoch on one core: the baseline or the peer, p300lit, and the limit."""

import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import baseline
import numpy as np
import torch
from common import has_bfloat16, print_table
from torch.utils.data import TensorDataset
from torch.utils.flop_counter import FlopCounterMode

from p300lit.data.epoching.epochs import Epochs, Geometry
from p300lit.data.readers.datasets.competition import CHANNELS
from p300lit.data.settings import Steps
from p300lit.models.spec import ModelSpec
from p300lit.training.hooks import Hooks
from p300lit.training.train import train

ROUNDS = 5
SGD = partial(torch.optim.SGD, lr=0.01, momentum=0.9, weight_decay=5e-4)
ADADELTA = partial(torch.optim.Adadelta, rho=0.95, weight_decay=0.002)
PRECISIONS = [{}, {"precision": "bfloat16"}] if has_bfloat16() else [{}]  # emulating it is ten times as slow
SMALL = {"frames": 32, "grid": 5, "filters_3d": 8, "filters": 4, "activation": "elu", "pool_size": 1, "lstm_units": 16}
SMALL |= {"dropout": 0.3, "optimizer": "adam", "lr": 0.005, "patience": None, "balance": "weights"}
IMAGES = {"3d-2d3-l": (10, 8, 8), "3d-2d3-l small": (32, 5, 5)}  # that the baseline gets ready-made
# kind and remark: (flashes, channels, times), batch size, the baseline's network and optimiser, and our settings
WORK: dict[str, Any] = {
    "vareka-cnn": ((4520, 3, 1200), 16, baseline.vareka_cnn, torch.optim.Adam, [{}]),
    "cnn-lstm": ((4520, 3, 1200), 16, baseline.cnn_lstm, torch.optim.Adam, [{}]),
    "vareka-rnn": ((480, 3, 1200), 16, baseline.vareka_rnn, torch.optim.Adam, [{}]),
    "oclnn": ((7560, 64, 240), 128, baseline.oclnn, SGD, [{}]),
    "3d-2d3-l": ((1024, 64, 83), 32, baseline.Frames3D, ADADELTA, PRECISIONS),
    "3d-2d3-l small": ((1024, 8, 64), 32, baseline.SmallFrames3D, torch.optim.Adam, [SMALL]),
    "eegnet": ((4096, 8, 128), 64, None, None, [{"kernel": 64, "separable_kernel": 16, "second_pool": 8}]),
}


def matmul_rate() -> float:
    """Floating-point operations a second on one core, in float32."""
    a, times = torch.randn(1024, 1024), []
    for _ in range(20):
        began = time.perf_counter()
        a @ a
        times.append(time.perf_counter() - began)
    return 2 * 1024**3 / min(times)


def noise(shape: tuple[int, int, int]) -> Epochs:
    X = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    spread_out = CHANNELS[:: len(CHANNELS) // shape[1]][: shape[1]]
    return Epochs.from_arrays(X, np.arange(len(X)) % 2, Geometry(tuple(spread_out), shape[2], 128, 0))


def our_epochs(kind: str, params: dict[str, Any], epochs: Epochs) -> list[float]:
    ticks: list[float] = []
    spec, rows = ModelSpec.resolve(kind.split()[0], params | {"max_epochs": 3}, Steps()), np.arange(len(epochs))
    train(spec, epochs, rows, rows[:0], 0, hooks=Hooks(lambda _: bool(ticks.append(time.perf_counter()))))
    return np.diff(ticks).tolist()


def operations(kind: str, params: dict[str, Any], epochs: Epochs) -> float:
    """In the matrix products and convolutions of one training epoch: of the plain network, where there is one."""
    plain, x = WORK[kind][2], torch.from_numpy(epochs.X[:8])
    ours = ModelSpec.resolve(kind.split()[0], params, Steps()).build(epochs.geometry)
    with torch.backends.mkldnn.flags(enabled=False), FlopCounterMode(display=False) as counter:
        (plain() if plain else ours)(ours.lay_out(x) if kind in IMAGES else x).sum().backward()
    return counter.get_total_flops() * len(epochs) / len(x)


def compare_epochs(uri: str, peer: str | None, kinds: Sequence[str] = tuple(WORK)) -> None:
    """The sides take turns, so that both meet the same moods of the machine. First epochs warm up."""
    rate, rows = matmul_rate(), []
    for kind in kinds:
        shape, batch_size, network, optimizer, variants = WORK[kind]
        if network is None and peer is None:
            continue
        epochs = noise(shape)
        other: Callable[[], list[float]]
        if network:
            x = torch.randn(shape[0], *IMAGES[kind]) if kind in IMAGES else torch.from_numpy(epochs.X)
            other = partial(
                _baseline_epochs, network, optimizer, TensorDataset(x, torch.tensor(epochs.y)), batch_size, uri
            )
        else:
            command = [str(peer), str(Path(__file__).with_name("peer.py"))]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            other = partial(_peer_epochs, process, (*shape, batch_size))
        sides = [other, *(partial(our_epochs, kind, v | {"batch_size": batch_size}, epochs) for v in variants)]
        times = np.array([[side() for side in sides] for _ in range(ROUNDS)])
        theirs, *ours = np.median(times, axis=(0, 2))
        for variant, seconds in zip(variants, ours, strict=True):
            name = f"`{kind}` {variant.get('precision', '')}".strip() + ("" if network else " against braindecode")
            limit = operations(kind, variant, epochs) / rate
            rows.append(
                [name, " x ".join(map(str, shape)), batch_size, theirs, seconds, f"{theirs / seconds:.1f}x", limit]
            )
    print(f"Matrix products reach {rate / 1e9:.0f} GFLOP/s on one core.\n")
    print_table(["Work", "Data", "Batch", "Baseline, s/epoch", "p300lit", "Ratio", "Limit"], rows)


def _baseline_epochs(network: Any, optimizer: Any, data: TensorDataset, batch_size: int, uri: str) -> list[float]:
    return np.diff(
        baseline.fit(baseline.Classifier(network(), optimizer), data, None, batch_size, 3, uri).ticks
    ).tolist()


def _peer_epochs(process: Any, sizes: tuple[int, ...]) -> list[float]:
    print(*sizes, file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]
