"""A study tests the model that a plain Lightning script would, or refuses it and says why. The data are simulated."""

import importlib
import logging
from dataclasses import replace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import users_idioms
from helpers import halves, run, simulated, simulated_raws, spec

import p300lit
from p300lit import Decoder, EpochsDataModule, NetworkModule, UserError
from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.epoching.cache import open_epochs
from p300lit.files import read_bundle, seed_from
from p300lit.scoring.metrics import auc
from p300lit.tracking.workspace import Workspace
from p300lit.training import epoch_rules, fits
from p300lit.training.failures import FitFailed, blaming_the_model
from p300lit.training.hooks import Hooks, Stopped
from p300lit.training.train import train

EPOCHS = 5
ON_AUC = {"monitor": "val_auc", "mode": "max"}


def calling(**callbacks):
    return {"callbacks": [{"class_path": name, "init_args": given} for name, given in callbacks.items()]}


EMA = calling(EMAWeightAveraging={"decay": 0.8})
SWA = calling(StochasticWeightAveraging={"swa_lrs": 0.01, "swa_epoch_start": 2, "annealing_epochs": 1})
MODULES = """Plain OfTheOtherPackage Normalised ChoosesItsCheckpoint ChangesItsBatch ChangesItsBatchInPlace
MovesItsBatch Augments SavedByHooks SavedAsExtraState SavesOnlyItsHead BuiltInSetup BuiltForEachFit
BuiltInConfigureModel Lazy TakesStatisticsFromTheData AnnealsAfterEachEpoch WarmsUp HasAGenerator GathersOutputs
OneCycle Cosine OnAPlateau WarmsUpItsRate AccumulatesByHand HasItsOwnLoops
LooksAtItsDataInSetup HasAClosure"""
IDIOMS = {name: (name, {}) for name in MODULES.split()} | {
    "best": ("Forgets", calling(ModelCheckpoint=ON_AUC, EarlyStopping=ON_AUC | {"patience": 3})),
    "stopped": ("Forgets", calling(EarlyStopping=ON_AUC | {"patience": 3})),
    "ema": ("Normalised", EMA),
    "best-ema": ("Forgets", calling(EMAWeightAveraging={"decay": 0.8}, ModelCheckpoint=ON_AUC | {"save_top_k": 2})),
    "own-ema": ("Plain", calling(**{"users_idioms.SwapsInAnAverage": {}})),
    "swa": ("Plain", SWA),
    "swa-norm": ("Normalised", SWA),
    "unfreezing": ("Plain", calling(BackboneFinetuning={"unfreeze_backbone_at_epoch": 1})),
    "pruning": ("Plain", calling(ModelPruning={"pruning_fn": "l1_unstructured", "amount": 0.1})),
    "rate-finder": ("Plain", calling(LearningRateFinder={"num_training_steps": 15, "min_lr": 1e-3, "max_lr": 0.1})),
    "schedule": ("Plain", calling(GradientAccumulationScheduler={"scheduling": {0: 3, 2: 1}})),
    "max-steps": ("Plain", {"max_steps": 14}),
    "few-steps": ("Plain", {"max_steps": 2}),
    "accumulating": ("Plain", {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1, "num_sanity_val_steps": 1}),
}
STUDY = {
    "name": "s",
    "data": {"subjects": 1, "runs": 1, "flashes": 192, "amplitude": 20},
    "preprocess": {"band": [1, 8], "sfreq": 20, "scale": "epoch"},
    "protocol": {"kind": "chronological", "test": 0.25, "validation": 0.25, "balance": "weights"},
    "spelling": {"stopping": False},
}


def entry(name, trainer=None, **params):
    return {"kind": f"users_idioms:{name}", "params": {"max_epochs": EPOCHS} | params, "trainer": trainer or {}}


def fitted(name, trainer=None, hooks=None, *, validates=True, start=None, freeze=(), **params):
    kind = f"users_idioms:{name}" if name[0].isupper() else name
    model = spec(kind, {"scale": "robust"}, **{"max_epochs": EPOCHS} | params).with_trainer(trainer or {})
    rows, val = halves(simulated())
    return train(model, simulated(), rows, val if validates else val[:0], 0, hooks=hooks, start=start, freeze=freeze)


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """One study of all idioms: its workspace, and the fit that each model has trained."""
    workspace, trained, real = tmp_path_factory.mktemp("idioms"), {}, fits.FitStore._train
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fits.FitStore, "_train", lambda store, fit, f: real(store, trained.setdefault(fit.key, fit), f))
        run(STUDY | {"models": {name: entry(*idiom) for name, idiom in IDIOMS.items()}}, workspace)
    stored = StoredStudy(Workspace(workspace), "s")
    return stored, {name: trained[stored.decoder_fits(name)[0]] for name in IDIOMS}


def plain_script(fit, data, options, folder):
    """What Lightning alone gives. Beside the seeds, it only measures val_auc, which a study offers to callbacks."""
    cls = getattr(users_idioms, fit.model.kind.partition(":")[2])
    lightning = pl if issubclass(cls, pl.LightningModule) else importlib.import_module("lightning.pytorch")

    class AsInAStudy(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            torch.manual_seed(seed_from(fit.seed, "epoch", trainer.current_epoch))

        def on_validation_batch_end(self, trainer, module, outputs, batch, batch_idx):
            module.log("val_auc", auc(batch[1].numpy(), module(batch[0]).diff()[:, 0].numpy()))

    torch.manual_seed(seed_from(fit.seed, "weights"))
    module = cls(*data.epochs.X.shape[1:])
    if "validation_step" not in vars(cls):
        module.validation_step = lambda batch: None
    if "predict_step" not in vars(cls):
        module.predict_step = lambda batch: module(batch[0])
    callbacks = [AsInAStudy()]
    for one in options.get("callbacks", []):
        name = one["class_path"].rpartition(".")[2]
        callbacks.append(
            getattr(pl.callbacks if hasattr(pl.callbacks, name) else users_idioms, name)(**one["init_args"])
        )
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    arguments = quiet | options | {"callbacks": callbacks, "max_epochs": EPOCHS}
    trainer = lightning.Trainer(**arguments, accelerator="cpu", default_root_dir=folder)
    trainer.fit(module, data)
    best = "best" if trainer.checkpoint_callback.monitor else None
    if best:  # or else an average would put its present weights in place
        trainer.callbacks = trainer.checkpoint_callbacks
    return torch.cat(trainer.predict(module, datamodule=data, ckpt_path=best)).diff()[:, 0].numpy()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", IDIOMS)
def test_the_study_the_decoder_and_a_resumed_fit_give_the_scores_of_a_plain_script(
    name, studied, tmp_path, monkeypatch
):
    stored, fit = studied[0], studied[1][name]
    epochs = open_epochs(stored.workspace.cache, fit.data).epochs
    predictions = read_bundle(stored.path(stored.facts["models"][name], "predictions.npz"))[1]
    test = predictions["row"]
    decoder = p300lit.winner("s", model=name, workspace=stored.workspace.root, trust=True)
    data = EpochsDataModule(
        epochs, fit.train, fit.val, test=test, seed=fit.seed, scaler=decoder.model.scaler, pairs=True, balance="weights"
    )
    expected = plain_script(fit, data, IDIOMS[name][1], tmp_path)
    assert expected.std() > 0.01
    np.testing.assert_allclose(predictions["score"], expected, atol=1e-4)

    decoder.save(tmp_path / "d.p300")
    np.testing.assert_allclose(Decoder.load(tmp_path / "d.p300", trust=True).score(epochs.X[test]), expected, atol=1e-4)

    monkeypatch.setattr(epoch_rules, "LONG_FIT", 0)
    monkeypatch.setattr(epoch_rules, "MOST_WRITING", np.inf)
    hooks = Hooks(lambda curve: len(curve) == 3 or name == "few-steps", tmp_path / "checkpoint.npz")
    with pytest.raises(Stopped):
        train(fit.model, epochs, fit.train, fit.val, fit.seed, hooks=hooks)
    resumed = train(fit.model, epochs, fit.train, fit.val, fit.seed, hooks=replace(hooks, on_epoch=None))
    np.testing.assert_allclose(resumed.score_rows(epochs, test), expected, atol=1e-4)


def test_the_epoch_that_a_checkpoint_chose_is_the_one_that_is_validated_and_tested(studied):
    stored = studied[0]
    best, last = (stored.splits(name)[0] for name in ("best", "stopped"))
    assert best["val"]["auc"] == pytest.approx(max(point["val_auc"] for point in stored.units("best")[0]["curve"]))
    assert best["test"]["auc"] > 0.7 > 0.5 > last["test"]["auc"]


@pytest.mark.parametrize(
    ("name", "trainer", "first_epoch"),
    [
        *[(name, {}, 4) for name in ("Plain", "Cosine", "OneCycle", "BuiltInSetup", "SavedByHooks", "eegnet")],
        ("Plain", IDIOMS["stopped"][1], 4),
        ("WarmsUp", {}, 1),
        ("Plain", IDIOMS["unfreezing"][1], 1),
    ],
)
def test_a_fit_starts_afresh_only_where_its_state_is_lost(name, trainer, first_epoch, tmp_path, monkeypatch):
    monkeypatch.setattr(epoch_rules, "LONG_FIT", 0)
    monkeypatch.setattr(epoch_rules, "MOST_WRITING", np.inf)
    path, seen = tmp_path / "checkpoint.npz", []
    with pytest.raises(Stopped):
        fitted(name, trainer, Hooks(lambda curve: len(curve) == 3, path, fast=False))
    fitted(name, trainer, Hooks(lambda curve: seen.append(len(curve)), path, fast=False))
    assert seen[0] == first_epoch


@pytest.mark.parametrize(
    ("name", "validates", "message"),
    [
        ("NeverSaved", True, "No checkpoint holds what training has changed in: sign"),
        ("NeverSaved", False, "No checkpoint holds what training has changed in: sign"),
        ("CountsInForward", True, "changed in: calls"),
        ("SavesAnObject", True, r"checkpoint\['generator'\] holds what only a pickle"),
        ("PredictsOtherwise", True, "its predict_step ranks flashes otherwise"),
        ("EndsInSigmoid", True, "ends in a sigmoid.*logits"),
        ("EndsInSoftmax", False, "ends in a softmax.*logits"),
        ("AlwaysDrops", True, "other scores at each call"),
        ("ScalesByItsBatch", True, "depends on the others in its batch"),
        ("PeeksAtLabels", True, "uses the labels"),
        ("Exits", True, r"called sys\.exit\(0\)"),
    ],
)
def test_what_would_give_wrong_figures_fails_with_its_cause(name, validates, message):
    with pytest.raises(FitFailed, match=message), blaming_the_model():
        fitted(name, validates=validates, max_epochs=2).dump()


def test_other_models_finish_and_unused_methods_are_named(workspace, caplog):
    models = {name: entry(name, max_epochs=2) for name in ("NeverSaved", "Exits", "HasItsOwnLoops")}
    with pytest.raises(UserError, match="changed in: sign"):
        run(STUDY | {"models": models}, workspace)
    assert {row["model"] for row in p300lit.results("s", workspace=workspace)} == {"HasItsOwnLoops"}
    assert "does not use predict_step, test_step, train_dataloader of" in caplog.text


def test_its_logger_feeds_the_curve_and_says_what_it_drops(caplog):
    with caplog.at_level(logging.WARNING):
        assert [point["epochs_done"] for point in fitted("UsesItsLogger").curve] == [1, 2, 3, 4, 5]
    assert caplog.text.count("logger.experiment.add_histogram stores nothing") == 1


def test_patience_keeps_the_average_of_its_best_epoch():
    averaged, plain = (fitted("Forgets", trainer, patience=2, monitor="auc") for trainer in (EMA, {}))
    chosen, X = fitted("Forgets", IDIOMS["best-ema"][1]), simulated().X
    np.testing.assert_array_equal(averaged.score(X), chosen.score(X))
    assert np.abs(averaged.score(X) - plain.score(X)).max() > 0.1


@pytest.mark.parametrize("trainer", [SWA, calling(**{"users_idioms.HalvesAtTheEnd": {}})])
def test_weights_that_come_as_training_ends_count_despite_patience(trainer):
    with_patience, without = (
        fitted("eegnet", trainer, patience=n, filters=2) for n in (1 if trainer is SWA else 9, None)
    )
    np.testing.assert_array_equal(with_patience.score(simulated().X), without.score(simulated().X))


def test_max_steps_works_with_patience_and_says_when_it_is_not_reached(caplog):
    assert [set(point) >= {"val_loss"} for point in fitted("eegnet", {"max_steps": 2}, filters=2).curve] == [True]
    fitted("Plain", {"max_steps": 999}, max_epochs=1)
    assert "before trainer.max_steps: 999" in caplog.text


def test_an_object_keeps_its_keywords(workspace):
    objects = {"idle": users_idioms.Keywords(10, 16, lr=1e-9), "usual": users_idioms.Keywords(10, 16)}
    models = {name: {"kind": module, "params": {"max_epochs": 3}} for name, module in objects.items()}
    aucs = {row["model"]: row["auc"] for row in run(STUDY | {"models": models}, workspace)}
    assert aucs["idle"] < 0.7 < 0.8 < aucs["usual"]
    with pytest.raises(UserError, match=r"Give it as kwargs: \{lr: "):
        fitted("Keywords", lr=0.1)


@pytest.mark.parametrize("name", ["SavedByHooks", "BuiltInSetup"])
def test_fine_tuning_goes_on_from_the_restored_module(name):
    start = fitted(name)
    tuned = fitted(name, EMA, start=start, freeze=["backbone"], lr=1e-9)
    np.testing.assert_allclose(tuned.score(simulated().X), start.score(simulated().X), atol=1e-4)
    assert torch.equal(tuned.core.module.backbone[1].weight, start.core.module.backbone[1].weight)


def test_layers_that_each_fit_makes_anew_cannot_be_fine_tuned():
    with pytest.raises(UserError, match="discards the pretrained ones"):
        fitted("BuiltForEachFit", start=fitted("BuiltForEachFit", max_epochs=1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["SavedByHooks", "BuiltInSetup", "ChangesItsBatch"])
def test_exports_and_a_scripts_decoder_keep_the_hooks(name, tmp_path):
    decoder = p300lit.train(simulated_raws(), model=f"users_idioms:{name}", params={"max_epochs": 1})
    X = np.random.default_rng(0).normal(size=(5, len(decoder.channels), len(decoder.times))).astype(np.float32)
    session = pytest.importorskip("onnxruntime").InferenceSession(decoder.export(tmp_path / "d.onnx"))
    np.testing.assert_allclose(session.run(None, {"epochs": X})[0], decoder.score(X), atol=1e-3)

    module = NetworkModule.load_from_checkpoint(decoder.export(tmp_path / "d.ckpt"))
    epochs = p300lit.read(simulated_raws(), module.filtering)
    data = EpochsDataModule(epochs, range(100), scaler=module.scaler)
    for network in (module, module.network.module):
        np.testing.assert_allclose(Decoder.from_network(network, data).score(X), decoder.score(X), atol=1e-4)


def test_a_checkpoint_of_a_compiled_module_is_taken(workspace, tmp_path):
    module = users_idioms.Plain(10, 16)
    weights = module.state_dict()
    torch.save(weights, tmp_path / "plain.ckpt")
    torch.save({f"_orig_mod.{name}": tensor for name, tensor in weights.items()}, tmp_path / "compiled.ckpt")
    models = {
        name: entry("Plain", max_epochs=1) | {"transfer": {"pretrained": str(tmp_path / f"{name}.ckpt")}}
        for name in ("plain", "compiled")
    }
    rows = [row for row in run(STUDY | {"models": models}, workspace) if row["subject"] == "all"]
    assert [row["model"] for row in rows] == list(models) and rows[0]["auc"] == rows[1]["auc"]


def test_half_precision_goes_with_every_augmentation():
    options = {"mixup": 0.4, "channel_dropout": 0.2, "shift": 0.02, "balance": "weights", "filters": 2, "max_epochs": 1}
    assert np.isfinite(fitted("eegnet", {"precision": "bf16-true"}, **options).score(simulated().X)).all()
