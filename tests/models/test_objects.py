"""Python objects as a study's models, and our models in scikit-learn. The data are simulated unless named."""

import subprocess
import sys

import numpy as np
import pytest
import torch
import users_builders
import users_modules
from helpers import optuna_trials, run, scores, simulated, simulated_raws
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler
from sklearn.utils import estimator_checks
from torch import nn

import p300lit
from p300lit import Classifier, EpochsDataModule, UserError
from p300lit.models.custom.layers import describe_layers, rebuild_layers
from p300lit.models.custom.objects import describe, rebuild
from p300lit.models.networks.eegnet import EEGNet

HOLDOUT = {"kind": "holdout", "test": {"run": 2}}
CLEAR = {"amplitude": 20}
DECIMATE = FunctionTransformer(users_builders.decimated, kw_args={"by": 8})


def run_on_raws(model, workspace, overrides=None, **options):
    study = {"name": "s", "protocol": HOLDOUT, "models": {"m": model}, "sweep": {"trials": 3}}
    return run(study, workspace, overrides, recordings=simulated_raws(**CLEAR), **options)


def fits(workspace):
    return {path.name for path in workspace.glob("fits/*/*.outcome.npz")}


def by_hand(estimator, epochs, split):
    rows = np.union1d(split.train_rows, split.val_rows)
    fitted = clone(estimator).fit(epochs.X[rows], epochs.y[rows])
    return roc_auc_score(epochs.y[split.test_rows], fitted.decision_function(epochs.X[split.test_rows]))


def test_pyriemanns_pipeline_scores_as_in_a_loop_by_hand_on_bnci(workspace, data):
    pipeline, preprocess = users_builders.xdawn(4), {"band": [1, 24], "window": [0, 0.8], "sfreq": 64}
    source, protocol = (
        {"source": "bnci2015-003", "subjects": [7, 8]},
        {"kind": "holdout", "test": {"run": "test"}, "refit": True},
    )
    study = {"data": source | {"path": data / "bnci2015-003"}, "preprocess": preprocess, "protocol": protocol}
    rows = [row for row in run(study | {"models": {"m": pipeline}}, workspace) if row["subject"] != "all"]
    epochs = p300lit.read(data / "bnci2015-003", preprocess, **source)
    theirs = [by_hand(pipeline, epochs, EpochsDataModule.split(epochs, protocol, subject=r["subject"])) for r in rows]
    assert [row["auc"] for row in rows] == pytest.approx(theirs, abs=1e-6) and len(rows) == 2


def test_a_pipeline_is_searched_resumes_and_becomes_a_decoder_and_a_study(workspace, tmp_path, cli):
    def model(C=0.5):
        search = {"logisticregression__C": {"low": 1e-4, "high": 1.0, "log": True}}
        return {"kind": make_pipeline(DECIMATE, MinMaxScaler((-1, 1)), LogisticRegression(C=C)), "search": search}

    given, changes = model(), {"protocol.refit": True}
    (row, *_) = rows = run_on_raws(given, workspace, changes, workers=2, report=True)
    assert not hasattr(given["kind"][-1], "coef_")
    assert optuna_trials(workspace, "s/m")[0].params == {"logisticregression__C": 0.5}
    chosen = clone(given["kind"]).set_params(**row["params"])
    assert row["auc"] == pytest.approx(
        by_hand(chosen, simulated(**CLEAR), EpochsDataModule.split(simulated(**CLEAR), HOLDOUT))
    )

    before = fits(workspace)
    assert scores(run_on_raws(model(), workspace, changes)) == scores(rows)
    best = p300lit.best("s", workspace=workspace, trust=True)
    assert run(best, workspace, recordings=simulated_raws(**CLEAR))[0]["auc"] == row["auc"]
    assert fits(workspace) == before

    p300lit.winner("s", workspace=workspace, trust=True).save(tmp_path / "a.p300")
    with pytest.raises(UserError, match="trust"):
        p300lit.Decoder.load(tmp_path / "a.p300")
    flashes = p300lit.Decoder.load(tmp_path / "a.p300", trust=True).predict(simulated_raws(**CLEAR)["s1"][1])
    assert roc_auc_score(flashes["label"], flashes["score"]) == pytest.approx(row["auc"])
    run_on_raws(model(C=0.25), workspace, changes)
    assert fits(workspace) > before


def local_class():
    class Local(nn.Sequential):
        def __init__(self, n_chans, n_times):
            super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, 1))

    return Local


BRIEFLY = {"max_epochs": 6, "lr": 0.01}
MODELS = {
    "estimator": lambda: RandomForestClassifier(10, class_weight={0: 1, 1: 4}),
    "weighted pipeline": lambda: {"kind": users_builders.xdawn(2), "params": {"balance": "weights"}},
    "steps": lambda: {
        "kind": make_pipeline(DECIMATE, LogisticRegression()),
        "search": {"logisticregression": [LinearDiscriminantAnalysis("lsqr", "auto"), LogisticRegression(C=0.1)]},
    },
    "class": lambda: {"kind": LogisticRegression, "search": {"C": [0.01, 1.0]}},
    "function": lambda: {"kind": users_builders.xdawn, "search": {"nfilter": {"low": 1, "high": 3}}},
    "named function": lambda: {"kind": "users_builders:network", "params": BRIEFLY, "search": {"hidden": [4, 8]}},
    "lambda": lambda: {"kind": lambda C: make_pipeline(DECIMATE, LogisticRegression(C=C)), "search": {"C": [0.1, 1]}},
    "local class": lambda: {"kind": local_class(), "params": BRIEFLY},
    "module": lambda: {"kind": users_builders.network(10, 64), "params": BRIEFLY},
    "LightningModule": lambda: {"kind": users_modules.Net(10, 64, lr=0.02), "params": {"max_epochs": 3}},
    "our network": lambda: {"kind": EEGNet(10, 64, filters=2), "params": BRIEFLY},
}


@pytest.mark.parametrize("name", MODELS)
def test_each_form_learns_resumes_and_gives_its_scores_as_a_decoder(workspace, tmp_path, name):
    (row, *_) = run_on_raws(MODELS[name](), workspace)
    before = fits(workspace)
    assert row["auc"] > 0.7
    assert run_on_raws(MODELS[name](), workspace)[0]["auc"] == row["auc"] and fits(workspace) == before
    p300lit.winner("s", workspace=workspace, trust=True).save(tmp_path / "a.p300")
    flashes = p300lit.Decoder.load(tmp_path / "a.p300", trust=True).predict(simulated_raws(**CLEAR)["s1"][1])
    assert roc_auc_score(flashes["label"], flashes["score"]) == pytest.approx(row["auc"])


def test_lambdas_that_differ_are_told_apart_and_their_decoders_open_elsewhere(workspace, tmp_path):
    def builder(C):
        return lambda: make_pipeline(MinMaxScaler(), LogisticRegression(C=C))

    weights = []
    for C in (1e-6, 1.0):
        run_on_raws(builder(C), workspace, workers=2)
        decoder = p300lit.winner("s", workspace=workspace, trust=True)
        weights.append(np.abs(decoder.model.core.estimator[-1].coef_).max())
    assert weights[0] < weights[1] / 100
    decoder.save(tmp_path / "a.p300")
    program = "import numpy, p300lit; print(p300lit.Decoder.load('a.p300', trust=True).score(numpy.ones((10, 64))))"
    said = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, check=True).stdout
    assert float(said) == pytest.approx(decoder.score(np.ones((10, 64))))


def test_a_copy_of_an_estimator_has_its_parameters():
    estimator = LogisticRegressionCV(Cs=np.logspace(-2, 0, 3), cv=StratifiedKFold(3), class_weight={0: 1, 1: 5})
    pipeline = make_pipeline(FunctionTransformer(np.abs), MinMaxScaler((-1, 1)), estimator)
    assert repr(rebuild(describe(pipeline))) == repr(pipeline)


def test_a_copy_of_a_module_has_its_layers_and_frozen_weights_and_draws_the_others():
    module = users_builders.Recurrent(3, 5).eval()
    module.output.requires_grad_(False)
    copy, x = rebuild_layers(describe_layers(module)).eval(), torch.randn(4, 3, 20)
    assert torch.equal(copy.output.weight, module.output.weight) and not copy.output.weight.requires_grad
    assert not torch.equal(copy.lstm.weight_hh_l0, module.lstm.weight_hh_l0) and copy.lstm.weight_hh_l0.std() > 0.1
    copy.load_state_dict(module.state_dict())
    torch.testing.assert_close(copy(x), module(x))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"kind": users_builders.xdawn(2), "search": {"logisticregresion__C": [1]}}, "mean 'logisticregression__C'"),
        ({"kind": LogisticRegression(), "params": {"c": 1}}, r"models\.m\.params\.c: unknown key"),
        (make_pipeline(FunctionTransformer(lambda X: X), LogisticRegression()), r"m\.kind: .*Define it with def"),
        (LogisticRegression(random_state=np.random.RandomState(0)), "a number for a random state"),
        (MinMaxScaler, "no trial|decision_function|predict"),
        (np.zeros(3), "is no model"),
        (nn.Sequential(nn.Flatten(), nn.LazyLinear(1)), "lazy layers"),
        ({"kind": "users_builders:picky", "params": {"solver": "fast"}}, "annotate what it returns"),
        ({"kind": "users_builders:fickle", "params": {"deep": True}}, "has built a Linear"),
        ({"kind": "subprocess:getoutput", "params": {"cmd": "touch made"}}, "a library's function"),
        ({"kind": LogisticRegression, "params": {"C": {"_object": "pathlib:Path"}}}, "no scikit-learn estimator"),
        ({"kind": LogisticRegression, "params": {"C": {"_name": "os:system"}}}, "Python's own"),
    ],
)
def test_what_cannot_be_a_model_is_refused(workspace, model, message):
    with pytest.raises(UserError, match=message):
        run_on_raws(model, workspace)


def test_a_grid_search_reaches_the_classifiers_parameters():
    epochs, params = simulated(**CLEAR), {"shrinkage": 0.5}
    classifier = Classifier("shrinkage-lda", params, sfreq=80, tmin=0)
    grid = {"params__frames": [1, 8], "preprocess__scale": ["robust"]}
    search = GridSearchCV(classifier, grid, cv=2, scoring="roc_auc", error_score="raise").fit(epochs.X, epochs.y)
    spec = search.best_estimator_.model_.spec
    assert (spec.params["frames"], spec.params["shrinkage"], spec.steps.scale) == (8, 0.5, "robust")
    assert search.best_estimator_.get_params()["params__frames"] == 8 and params == {"shrinkage": 0.5}


class OfTables(Classifier):
    """Most of scikit-learn's checks bring tables, so it takes each column for a channel with one sample."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def fit(self, X, y):
        return super().fit(self._as_epochs(X), y)

    def decision_function(self, X):
        return super().decision_function(self._as_epochs(X))

    def _as_epochs(self, X):
        return np.asarray(X)[:, :, None] if np.asarray(X).ndim == 2 else X


def test_the_classifier_passes_scikit_learns_checks():
    classifier = OfTables("shrinkage-lda", {"frames": 1}, sfreq=1, tmin=0)
    results = estimator_checks.check_estimator(classifier, on_fail=None, on_skip=None)
    assert len(results) > 40
    failed = {result["check_name"] for result in results if result["status"] == "failed"}
    assert failed == {"check_estimators_empty_data_messages", "check_n_features_in_after_fitting"}  # speak of features
