"""Written-out gradients against autograd on the plain layers, in double precision."""

import copy
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from p300lit.accelerator.stand_ins import stand_in_for
from p300lit.models.network import log_odds
from p300lit.models.networks.eegnet import EEGNet
from p300lit.models.networks.frames_3d import Frames3D
from p300lit.models.networks.frames_conv import FramesConv
from p300lit.models.networks.frames_lstm import FramesLSTM
from p300lit.models.networks.vareka_cnn import VarekaCNN

SCALP = ("Fz", "C3", "Cz", "C4", "Pz", "Oz")


def assert_close(ours, exact, tolerance):
    for one, other in zip(ours, exact, strict=True):
        error = tolerance * max(float(other.detach().abs().max()), 1e-2)
        torch.testing.assert_close(one.double(), other.double(), rtol=0, atol=error)


def check(network, batches, frozen=(), weighted=True, moved_by=0.3):
    for tensor in (*network.parameters(), *(b for b in network.buffers() if b.is_floating_point())):
        tensor.data += moved_by * torch.rand_like(tensor)
    network.freeze_blocks(frozen)
    twin, before = copy.deepcopy(network).double(), copy.deepcopy(network.state_dict())
    stand_in = stand_in_for(network)
    chain, lay_out = stand_in.chain, stand_in.prepare
    for x in batches:
        y, weight = torch.rand(len(x)), torch.rand(len(x)) if weighted else None
        with torch.random.fork_rng():
            loss = chain.backpropagate(lay_out(x), y, weight)
        twin.zero_grad()
        exact = twin.loss(twin.lay_out(x.double()), y.double(), weight.double() if weighted else None)
        exact.backward()
        assert_close([loss, *network.buffers()], [exact, *twin.buffers()], 1e-4)
        ours, theirs = ([w.grad for w in one.parameters() if w.grad is not None] for one in (network, twin))
        assert_close(ours, theirs, 2e-3)
    network.eval()
    assert_close([chain.log_odds(lay_out(x[:1]))], [log_odds(twin.eval()(x[:1].double()))], 1e-4)
    assert all(torch.equal(t, before[name]) for name, t in network.state_dict().items() if name.startswith(frozen))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    batch=st.integers(2, 35),
    n_chans=st.integers(1, 5),
    spare=st.integers(3, 30),
    filters=st.integers(1, 3),
    depth=st.integers(1, 3),
    kernel=st.integers(1, 40),
    separable_kernel=st.integers(1, 20),
    pooling=st.sampled_from(["avg", "max"]),
    pool_size=st.integers(1, 5),
    second_pool=st.integers(1, 3),
    dropout=st.sampled_from([0, 0.3]),
    frozen=st.sets(st.sampled_from(["spatial", "temporal", "separable", "output"]), max_size=3),
    weighted=st.booleans(),
)
def test_the_chain_equals_the_plain_layers(batch, n_chans, spare, frozen, weighted, **shape):
    torch.manual_seed(spare)
    n_times = shape["pool_size"] * shape["second_pool"] + spare
    batches = [torch.randn(size, n_chans, n_times) for size in (batch, batch + 1, batch)]
    check(EEGNet(n_chans, n_times, **shape), batches, tuple(frozen), weighted)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    batch=st.integers(4, 19),
    n_times=st.integers(20, 60),
    filters=st.integers(1, 3),
    kernel=st.integers(1, 7),
    activation=st.sampled_from(["elu", "relu"]),
    pooling=st.sampled_from(["avg", "max"]),
    pool_size=st.integers(1, 5),
    dense=st.sampled_from([7, [], [9, 4]]),
    frozen=st.sets(st.sampled_from(["conv", "output"]), max_size=1),
    weighted=st.booleans(),
)
def test_varekas_chain_equals_the_plain_layers(batch, n_times, frozen, weighted, **shape):
    torch.manual_seed(n_times)
    network = VarekaCNN(3, n_times, dropout=0.3, **shape)
    check(network, [torch.randn(size, 3, n_times) for size in (batch, batch + 1)], tuple(frozen), weighted)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    network=st.sampled_from(
        [
            partial(Frames3D, filters_3d=5, lstm_units=3),
            partial(Frames3D, filters_3d=1, lstm_units=65),  # too wide for the compiled LSTM
            partial(FramesLSTM, lstm_units=17),
            partial(FramesConv, temporal_filters=3),
        ]
    ),
    batch=st.integers(1, 35),
    frames=st.integers(3, 9),
    grid=st.integers(3, 7),
    filters=st.integers(1, 5),
    pooling=st.sampled_from(["avg", "max"]),
    pool_size=st.integers(1, 3),
    dropout=st.sampled_from([0, 0.3]),
    head=st.sampled_from(["frames", "shared"]),
    activation=st.sampled_from(["elu", "relu"]),
    frozen=st.sets(st.sampled_from(["conv3d", "conv2d", "lstm", "conv1d", "output"]), max_size=2),
    weighted=st.booleans(),
)
def test_maddulas_chains_equal_the_plain_layers(network, batch, frozen, weighted, **shape):
    torch.manual_seed(batch)
    network = network(20, SCALP, **shape)
    frozen = tuple(block for block in network.named_blocks() if block in frozen)
    batches = [torch.randn(size, len(SCALP), 20) for size in (batch, batch + 1, batch)]
    check(network, batches, frozen, weighted, moved_by=0.02)


@pytest.mark.parametrize("pooling", ["avg", "max"])
def test_a_nan_in_a_film_spoils_its_own_score_alone(pooling):
    stand_in = stand_in_for(Frames3D(20, SCALP, filters_3d=4, filters=4, pooling=pooling).eval())
    x = torch.randn(20, len(SCALP), 20)
    x[17, 1, 3] = torch.nan
    assert stand_in.chain.log_odds(stand_in.prepare(x)).isnan().nonzero().tolist() == [[17]]


def test_long_epochs_and_a_frozen_dense_layer():
    torch.manual_seed(0)
    check(EEGNet(3, 1200, 1000, filters=2), [torch.randn(5, 3, 1200)])
    check(VarekaCNN(3, 1200, dropout=0), [torch.randn(16, 3, 1200)], ("dense",))


@pytest.mark.parametrize("pooling", ["avg", "max"])
def test_a_nan_spoils_its_own_score_alone(pooling):
    x = torch.randn(20, 3, 64)
    x[17, 1, 20] = torch.nan
    assert stand_in_for(EEGNet(3, 64, pooling=pooling).eval()).chain.log_odds(x).isnan().nonzero().tolist() == [[17]]


@pytest.mark.parametrize("pooling", ["avg", "max"])
def test_the_chain_at_the_default_size_in_microvolts_and_with_a_flat_epoch(pooling):
    torch.manual_seed(0)
    x = 30 * torch.randn(64, 8, 64) + 20
    x[3] = 0  # all of whose values tie for the largest
    check(EEGNet(8, 64, 64, pooling=pooling), [x])


@pytest.mark.parametrize("shape", [(8, 64, 64, 8, 2), (1, 37, 20, 1, 1), (5, 37, 20, 1, 1)])
def test_no_result_depends_on_where_the_input_lies(shape):
    torch.manual_seed(0)
    network, x, y, results = EEGNet(*shape), torch.randn(33, *shape[:2]), torch.rand(33), set()
    for offset in range(16):
        moved = torch.empty(x.numel() + offset)[offset:].view_as(x).copy_(x)
        torch.manual_seed(0)
        loss = stand_in_for(network).chain.backpropagate(moved, y, None)
        results.add(b"".join(t.numpy().tobytes() for t in (loss, *(w.grad for w in network.parameters()))))
    assert len(results) == 1
