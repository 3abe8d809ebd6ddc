"""The compiled layers against plain `nn` twins in double precision."""

import copy
import os

import forking
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from p300lit.accelerator import compiling
from p300lit.accelerator.front import fused_front
from p300lit.accelerator.lstm import fused_lstm
from p300lit.accelerator.masks import draw_mask
from p300lit.accelerator.patches import fused_patches
from p300lit.accelerator.rows import Rows
from p300lit.models.blocks.front import Front
from p300lit.models.blocks.layers import Dropout
from p300lit.models.networks.oclnn import OCLNN


def assert_close(ours, exact, tolerance=1e-4):
    """Relative to the largest value, since some gradients are zero but for rounding."""
    for one, other in zip(ours, exact, strict=True):
        error = tolerance * max(float(other.detach().abs().max()), 1)
        torch.testing.assert_close(one.double(), other.double(), rtol=0, atol=error)


def paper_front(n_times=1200, **changes):
    shape = {"filters": 6, "kernel": 3, "activation": "elu", "batch_norm": True, "dropout": 0.5}
    return Front(3, n_times, **shape | {"pooling": "avg", "pool_size": 8} | changes)


def next_mask(dropout, *shape):
    """The mask that the plain layer would draw next."""
    with torch.random.fork_rng():
        return dropout(torch.ones(shape))


def check_front(front, x, mode):
    for weight in front.parameters():
        nn.init.normal_(weight, std=0.5)
    for statistic in list(front.buffers())[:2]:
        statistic.uniform_(0.5, 2)
    front.train(mode != "eval").norm.train(mode == "train")
    twin = copy.deepcopy(front).double()
    maps = twin.norm(twin.activation(nn.Conv1d.forward(twin.conv, x.double())))
    maps = maps * next_mask(front.dropout, *maps.shape) if mode != "eval" else maps
    exact = {"avg": nn.AvgPool1d, "max": nn.MaxPool1d}[front.pool.kind](front.pool.size)(maps)
    out = fused_front(front, x)
    pull = torch.randn(out.shape)
    assert_close([out, *front.buffers()], [exact, *twin.buffers()])
    gradients = torch.autograd.grad(out, list(front.parameters()), pull)
    assert_close(gradients, torch.autograd.grad(exact, list(twin.parameters()), pull.double()), 1e-3)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    batch=st.integers(2, 19),
    n_chans=st.integers(1, 5),
    spare=st.integers(3, 70),
    filters=st.integers(1, 4),
    kernel=st.integers(1, 13),
    activation=st.sampled_from(["elu", "relu"]),
    batch_norm=st.booleans(),
    dropout=st.sampled_from([0, 0.25, 0.75]),
    pooling=st.sampled_from(["avg", "max"]),
    pool_size=st.integers(1, 9),
    mode=st.sampled_from(["train", "frozen statistics", "eval"]),
)
def test_the_front_end_equals_its_plain_twin(batch, n_chans, spare, mode, **shape):
    torch.manual_seed(spare)
    n_times = shape["kernel"] + shape["pool_size"] + spare
    check_front(Front(n_chans, n_times, **shape), torch.randn(batch, n_chans, n_times), mode)


@pytest.mark.parametrize("pooling", ["avg", "max"])
def test_the_front_end_at_the_papers_size_and_in_microvolts(pooling):
    torch.manual_seed(0)
    check_front(paper_front(pooling=pooling), 30 * torch.randn(16, 3, 1200) + 20, "train")


def test_the_front_end_with_a_single_window():
    torch.manual_seed(0)
    check_front(paper_front(10), torch.randn(4, 3, 10), "train")


@pytest.mark.parametrize("shape", [(16, 1200, 3, 25), (17, 149, 6, 6), (2, 1, 1, 1), (5, 7, 12, 4)])
@pytest.mark.parametrize("size", [1, 30])
def test_the_lstm_equals_its_plain_twin(shape, size):
    torch.manual_seed(0)
    layer, x = nn.LSTM(*shape[2:], batch_first=True), (size * torch.randn(shape[:3])).requires_grad_()
    twin, wide = copy.deepcopy(layer).double(), x.detach().double().requires_grad_()
    out, exact = fused_lstm(layer, x), nn.LSTM.forward(twin, wide)[0]
    assert "Fused" in type(out.grad_fn).__name__
    pull = torch.randn(out.shape)
    assert_close([out], [exact])
    gradients = torch.autograd.grad(out, [x, *layer.parameters()], pull)
    assert_close(gradients, torch.autograd.grad(exact, [wide, *twin.parameters()], pull.double()))


@pytest.mark.parametrize("batch", [1, 3, 4, 130])
@pytest.mark.parametrize("dropout", [0, 0.25, 0.75])
@pytest.mark.parametrize("shape", [(64, 240, 16, 15), (3, 35, 7, 7), (1, 2, 1, 1)])
def test_patches_read_in_place_equal_their_plain_twin(batch, dropout, shape):
    torch.manual_seed(0)
    network, x, index = OCLNN(*shape, dropout), torch.randn(40, *shape[:2]), torch.randint(40, [batch])
    nn.init.normal_(network.conv[0].bias, std=0.3)
    twin = copy.deepcopy(network.conv[0]).double()
    exact = nn.Conv1d.forward(twin, x[index].double()).relu().mT
    exact = exact * next_mask(network.conv[2], *exact.shape)
    out, pull = fused_patches(network.conv, Rows(network.lay_out(x), index)), torch.randn(exact.shape)
    assert_close([out], [exact])
    gradients = torch.autograd.grad(out, list(network.conv.parameters()), pull)
    assert_close(gradients, torch.autograd.grad(exact, list(twin.parameters()), pull.double()))


@pytest.mark.parametrize(("shape", "number"), [((5, 2, 11), 0), ((5, 12), 0), ((5, 2, 12), 5), ((5, 2, 12), -1)])
def test_rows_that_are_not_there_are_refused(shape, number):
    with pytest.raises(ValueError, match="do not fit"):
        fused_patches(OCLNN(3, 8, segments=2).conv, Rows(torch.randn(shape), torch.tensor([1, number])))


def test_the_activations_are_good_to_float32():
    z = np.r_[0, np.geomspace(1e-12, 200, 3000), np.inf].astype(np.float32)
    np.testing.assert_allclose([compiling.expm1(-value) for value in z], np.expm1(-z.astype(float)), rtol=5e-7)
    z = np.r_[z, -z]
    np.testing.assert_allclose([compiling.tanh(value) for value in z], np.tanh(z.astype(float)), rtol=1e-6)


def test_masks_drop_their_share_independently():
    torch.manual_seed(0)
    first, second = (draw_mask(Dropout(0.3), 400_003)[0].astype(float) for _ in range(2))
    assert first.mean() == pytest.approx(0.7, abs=0.003)
    for other in (second, *(np.roll(first, lag) for lag in (1, 8, 16, 2384))):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.008
    front, x = paper_front(), torch.randn(4, 3, 1200)
    assert not torch.equal(fused_front(front, x), fused_front(front, x))


@pytest.mark.parametrize("layer", ["avg", "max", "relu", "lstm"])
def test_a_nan_spoils_its_own_example_alone(layer):
    x = torch.randn(4, 3, 400)
    x[2, 1, 20] = torch.nan
    changes = {"activation": "relu"} if layer == "relu" else {"pooling": layer}
    if layer == "lstm":
        out = fused_lstm(nn.LSTM(3, 5), x.mT)
    else:
        out = fused_front(paper_front(400, **changes).eval(), x)
    assert out.flatten(1).isnan().any(dim=1).tolist() == [False, False, True, False]


@pytest.mark.parametrize("shape", [(4, 2, 40), (4, 4, 40), (4, 3, 9), (3, 40)])
def test_input_of_another_shape_never_reaches_the_loops(shape):
    with pytest.raises(ValueError, match="does not fit"):
        fused_front(paper_front(), torch.randn(shape))
    with pytest.raises(ValueError, match="does not fit"):
        fused_lstm(nn.LSTM(3, 5), torch.randn(shape))


FITS = """
import sys
import numba
import numpy as np
import torch
from p300lit.data.epoching.epochs import Epochs, Geometry
from p300lit.data.settings import Steps
from p300lit.models.spec import ModelSpec
from p300lit.training.train import train

numba.config.reload_config()
X, rows = np.random.default_rng(0).standard_normal((50, 3, 400), np.float32), np.arange(50)
epochs = Epochs.from_arrays(X, rows % 2, Geometry(("Fz", "Cz", "Pz"), 400, 128, 0))
specs = [ModelSpec.resolve(kind, {"max_epochs": 2}, Steps()) for kind in ("cnn-lstm", "oclnn", "eegnet")]
specs[0].build(epochs.geometry).eval()(torch.ones(9, 3, 400))
assert "p300lit.accelerator.compiling" not in sys.modules, "scoring must not wait for the compiler"
for spec in specs:
    print(train(spec, epochs, rows, rows[:0], 0).score(X).tolist())
"""


def test_the_process_that_compiles_gets_the_results_of_one_that_loads_the_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first = forking.output_of(forking.anew(FITS), env=environment)
    assert list(tmp_path.rglob("*.nbc"))
    assert forking.output_of(forking.anew(FITS), env=environment) == first
