import copy
import pickle
from dataclasses import replace

import mne
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import NETWORKS, SMALL, halves, simulated, spec
from scipy import stats
from sklearn.covariance import ledoit_wolf_shrinkage
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold, cross_val_score
from torch import nn

import p300lit
from p300lit.data.epoching.epochs import Geometry
from p300lit.data.readers.datasets.competition import CHANNELS
from p300lit.data.settings import Preprocess
from p300lit.files import read_bundle, write_bundle
from p300lit.label_free.rows import spell_rows
from p300lit.models import LABEL_FREE, MODELS
from p300lit.models.blocks import layers
from p300lit.models.classical.shrinkage_lda import shrinkage_intensity, shrunken_lda
from p300lit.models.classical.swlda import stepwise
from p300lit.models.classical.toeplitz_lda import block_toeplitz
from p300lit.models.kinds import defaults_of, is_network
from p300lit.models.network import log_odds
from p300lit.models.networks.eegnet import EEGNet
from p300lit.models.networks.frames_3d import CubeConv
from p300lit.scoring.metrics import auc
from p300lit.study.candidate import check_models
from p300lit.study.schema import Study
from p300lit.training.train import train
from p300lit.training.trained import Trained

SUPERVISED = [kind for kind in MODELS if kind not in LABEL_FREE]


def quick(kind):
    training = {"max_epochs": 8, "batch_size": 16, "optimizer": "adam", "lr": 0.003, "balance": "weights"}
    return (training if is_network(kind) else {}) | SMALL.get(kind, {})


def geometry(n_chans, n_times, sfreq=240):
    return Geometry(tuple(CHANNELS[:: 64 // n_chans][:n_chans]), n_times, sfreq, 0.0)


@pytest.mark.parametrize("kind", SUPERVISED)
def test_contract(kind, tmp_path):
    """Every model learns, repeats itself, survives storage, scores each flash by itself, and can be searched."""
    epochs = simulated(amplitude=30, window=(0.2, 0.5) if kind == "erpenet" else (0, 0.8))
    rows, test = halves(epochs)
    model_spec = spec(kind, Preprocess(**defaults_of(kind).preprocess).steps.plain(), **quick(kind))
    model, twin = (train(model_spec, epochs, rows, rows[:0], 1) for _ in "ab")
    scores = model.score_rows(epochs, test)
    assert auc(epochs.y[test], scores) > 0.7
    np.testing.assert_array_equal(twin.score_rows(epochs, test), scores)
    write_bundle(tmp_path / "m.npz", *model.dump())
    np.testing.assert_array_equal(Trained.restore(*read_bundle(tmp_path / "m.npz")).score_rows(epochs, test), scores)
    np.testing.assert_allclose(model.score_rows(epochs, test[:1]), scores[:1], atol=2e-3)
    study = Study(models={"m": {"kind": kind, "search": "default"}})
    assert check_models(study)["m"].dimensions
    assert defaults_of(kind).source


@pytest.mark.parametrize("kind", LABEL_FREE)
def test_label_free_contract(kind, tmp_path):
    """Each spells without its subject's labels, survives storage, and refuses to pass for a classifier."""
    epochs = p300lit.read([], source="simulated", paradigm="speller", subjects=2, runs=1, amplitude=30)
    others, test = halves(epochs)
    model = train(spec(kind, repetitions=[3]), epochs, others, others[:0], 1)
    spelled = spell_rows(model.core, epochs, test)
    assert auc(epochs.y[test], spelled["scores"]) > 0.7
    assert (spelled["as_spelled"][0] >= 0).tolist() == [False, False, True, False, True]
    write_bundle(tmp_path / "m.npz", *model.dump())
    blind = replace(epochs, events=epochs.events.drop(columns="label"))
    np.testing.assert_equal(spell_rows(Trained.restore(*read_bundle(tmp_path / "m.npz")).core, blind, test), spelled)
    assert defaults_of(kind).source
    for misuse in (lambda: p300lit.Classifier(kind).fit(epochs.X, epochs.y), lambda: spec("ensemble", members=[kind])):
        with pytest.raises(p300lit.UserError, match="--unlabelled"):
            misuse()


@pytest.mark.parametrize("kind", SUPERVISED)
def test_every_model_works_in_cross_val_score_at_another_size(kind):
    epochs = simulated(amplitude=30)
    params = quick(kind) | ({"max_epochs": 1} if is_network(kind) else {})
    classifier = p300lit.Classifier(kind, params, sfreq=80, channels=epochs.geometry.channels[1:6])
    names = np.where(epochs.y[:72], "Target", "NonTarget")
    X = epochs.X[:72, 1:6, :47]
    aucs = cross_val_score(classifier, X, names, cv=KFold(2), scoring="roc_auc", error_score="raise")
    by_hand = classifier.fit(X[36:], epochs.y[36:72]).decision_function(X[:36])
    assert aucs[0] == pytest.approx(roc_auc_score(epochs.y[:36], by_hand)) and np.ptp(by_hand) > 0


def test_a_classifier_pickles_and_runs_in_a_moabb_evaluation(tmp_path):
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import P300
    from sklearn.pipeline import make_pipeline

    epochs = simulated()
    fitted = p300lit.Classifier("eegnet", {"max_epochs": 1}).fit(epochs.X, epochs.y)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).predict_proba(epochs.X), fitted.predict_proba(epochs.X)
    )

    class WithResponses(FakeDataset):
        def _get_single_subject_data(self, subject):
            sessions = super()._get_single_subject_data(subject)
            for raw in (raw for runs in sessions.values() for raw in runs.values()):
                events = mne.find_events(raw, verbose="error")
                for start in events[events[:, 2] == self.event_id["Target"], 0] + 30:
                    raw[:-1, start : start + 20] = raw[:-1, start : start + 20][0] + 4 * raw[0][0].std()
            return sessions

    dataset = WithResponses(["Target", "NonTarget"], n_subjects=1, n_sessions=2, n_runs=1, paradigm="p300", seed=0)
    for as_epochs in (False, True):
        options = {"hdf5_path": str(tmp_path), "overwrite": True, "return_epochs": as_epochs}
        evaluation = CrossSessionEvaluation(paradigm=P300(tmax=0.6), datasets=[dataset], **options)
        table = evaluation.process(
            {"net": make_pipeline(fitted), "lda": make_pipeline(p300lit.Classifier("toeplitz-lda"))}
        )
        assert len(table) == 4
        assert (table.loc[table["pipeline"] == "lda", "score"] > 0.9).all()


@pytest.mark.parametrize("kind", NETWORKS)
def test_networks_train_under_a_stock_trainer(kind):
    epochs = simulated()
    network = spec(kind, **SMALL.get(kind, {})).build(epochs.geometry)
    before = copy.deepcopy(network.state_dict())
    trainer = pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False, devices=1)
    trainer.fit(network, p300lit.EpochsDataModule(epochs, np.arange(33), np.arange(40, 60), batch_size=16))
    assert np.isfinite(float(trainer.callback_metrics["val_loss"]))
    assert all(not torch.equal(w, before[name]) for name, w in network.named_parameters() if w.ndim > 1)


@pytest.mark.parametrize(
    ("kind", "shape", "params", "count"),
    [
        ("oclnn", (64, 240), {}, 16_882),
        ("ccnn", (64, 78), {}, 37_502),
        ("bn3", (64, 160), {}, 39_489),
        ("cnn-r", (64, 240), {}, 21_950_818),
        ("vareka-rnn", (3, 1200), {"lstm_units": 6}, 120_592 + 24),  # torch's LSTM has a second bias
    ],
)
def test_the_papers_parameter_counts(kind, shape, params, count):
    with torch.device("meta"):
        assert sum(w.numel() for w in spec(kind, **params).build(geometry(*shape)).parameters()) == count
    if kind != "vareka-rnn":
        epoching = Preprocess(**defaults_of(kind).preprocess)
        assert round((epoching.window[1] - epoching.window[0]) * epoching.sfreq) == shape[1]


def shared_twin(layer, x):
    return nn.functional.conv1d(x, layer.weight.repeat_interleave(2, dim=0), padding="same", groups=6)


TWINS = {
    "short": (lambda: layers.ShortConv(3, 6, 3), (4, 3, 50), lambda m, x: m(x), nn.Conv1d.forward),
    "patch": (
        lambda: layers.PatchConv(3, 6, 5),
        (4, 3, 50),
        lambda m, x: m(layers.patches(x, 5)).mT,
        nn.Conv1d.forward,
    ),
    "banded": (lambda: layers.SharedFilters(3, 8, 50), (4, 6, 50), lambda m, x: m(x), shared_twin),
    "wide kernel": (lambda: layers.SharedFilters(3, 25, 9), (4, 6, 9), lambda m, x: m(x), shared_twin),
    "long": (lambda: layers.SharedFilters(3, 8, 200), (4, 6, 200), lambda m, x: m(x), shared_twin),
    "cube": (lambda: CubeConv(5), (4, 1, 6, 4, 4), lambda m, x: m(x[:, 0]).movedim(4, 1), nn.Conv3d.forward),
    "average": (lambda: layers.Pool("avg", 8), (4, 3, 50), lambda m, x: m(x), lambda _, x: nn.AvgPool1d(8)(x)),
    "max": (lambda: layers.Pool("max", 8), (4, 3, 50), lambda m, x: m(x), lambda _, x: nn.MaxPool1d(8)(x)),
}


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("name", TWINS)
def test_fast_layers_equal_their_plain_twins(name):
    make, shape, fast, plain = TWINS[name]
    torch.manual_seed(0)
    layer, x = make().double(), torch.randn(shape, dtype=torch.double, requires_grad=True)
    outputs = fast(layer, x), plain(layer, x)
    pull = torch.randn_like(outputs[1])
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(out, [x, *layer.parameters()], pull) for out in outputs))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_eegnets_first_block_equals_the_papers_order():
    torch.manual_seed(0)
    network, x = EEGNet(5, 64, kernel=32).double(), torch.randn(8, 5, 64, dtype=torch.double)
    temporal, spatial = network.temporal[0].weight, network.spatial.weight
    F = nn.functional

    def normed(maps):
        return F.batch_norm(maps, None, None, training=True, eps=1e-12)

    paper = F.conv2d(
        normed(F.conv2d(x[:, None], temporal[:, None], padding="same")), spatial[:, None, :, None], groups=8
    )
    outputs, pull = ((normed(network.temporal[0](network.spatial(x))), normed(paper)[:, :, 0]), torch.randn(8, 16, 64))
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(out, [temporal, spatial], pull.double()) for out in outputs))


def test_dropout_drops_its_share_and_keeps_the_mean():
    torch.manual_seed(0)
    x, layer = torch.ones(200_000, requires_grad=True), layers.Dropout(0.3)
    out = layer(x)
    assert ((out == 0).float().mean().item(), out.mean().item()) == pytest.approx((0.3, 1), abs=0.006)
    torch.testing.assert_close(torch.autograd.grad(out.sum(), x)[0], out)
    assert layer.eval()(x) is x


def test_the_spiking_network_approaches_its_analog_twin():
    torch.manual_seed(0)
    x, errors = 10 * torch.randn(20, 3, 64), []
    for scale in (10.0, 1000.0):
        torch.manual_seed(0)
        network = spec("snn", rate_scale=scale, steps=150).build(geometry(3, 64)).eval()
        errors.append((network.score(x) - log_odds(network(x))).abs().mean().item())
    assert errors[1] < errors[0] / 10 < 1


def test_shrinkage():
    rng = np.random.default_rng(0)
    z = stats.zscore(rng.normal(size=(40, 6)) @ rng.normal(size=(6, 6)))
    assert shrinkage_intensity(z, z.T @ z, "ledoit-wolf") == pytest.approx(ledoit_wolf_shrinkage(z))
    products, off = z[:, :, None] * z[:, None], ~np.eye(6, dtype=bool)
    expected = (products.var(axis=0, ddof=1) / 40)[off].sum() / (products.mean(axis=0)[off] ** 2).sum()
    assert shrinkage_intensity(z, z @ z.T, "schafer-strimmer") == pytest.approx(expected)
    wide, y = rng.normal(size=(20, 50)), np.arange(20) % 2
    means = np.array([wide[y == k].mean(axis=0) for k in (0, 1)])
    covariance = np.cov((wide - means[y]).T, bias=True)
    direct = np.linalg.solve(0.7 * covariance + 0.3 * np.diag(np.diag(covariance)), means[1] - means[0])
    np.testing.assert_allclose(shrunken_lda(wide, y, 0.3), direct)


def test_block_toeplitz_averages_and_tapers():
    covariance = np.cov(np.random.default_rng(0).normal(size=(6, 30)))
    result = block_toeplitz(covariance, 3)
    lag_one = (covariance[0:2, 2:4] + covariance[2:4, 4:6]) / 2
    np.testing.assert_allclose([result[0:2, 2:4], result[2:4, 4:6], result[2:4, 0:2].T], [lag_one * (1 - 1 / 3)] * 3)


def test_stepwise_selection_finds_the_features_that_matter():
    features = np.random.default_rng(0).normal(size=(500, 30))
    weights = stepwise(features, (features[:, 3] - features[:, 7] > 0).astype(int), 0.001, 0.002, 60)
    assert (np.flatnonzero(weights).tolist(), np.sign(weights[[3, 7]]).tolist()) == ([3, 7], [1, -1])


def test_eeg_inception_has_as_many_parameters_as_its_paper_says():
    network = spec("eeg-inception").build(geometry(8, 128, 128))
    statistics = [buffer for name, buffer in network.named_buffers() if "running" in name]
    assert sum(weights.numel() for weights in network.parameters()) == 14_926
    assert sum(weights.numel() for weights in (*network.parameters(), *statistics)) == 15_154  # as Keras counts
