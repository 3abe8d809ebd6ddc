"""The registry of models. Their modules load on demand, since they import torch."""

import importlib
import inspect
import json
import re
from collections.abc import Mapping
from typing import Any

from p300lit.errors import UserError, suggest
from p300lit.models.custom.builders import product_of
from p300lit.models.custom.names import named

MODELS = {
    "auto": ("ensemble:Auto", "Our best general recipe; uses other subjects when there are any"),
    "ensemble": ("ensemble:Ensemble", "The combined scores of any models"),
    "wm-lda": ("classical.wm_lda:WindowedMeansLDA", "Windowed means into LDA (Vařeka)"),
    "shrinkage-lda": ("classical.shrinkage_lda:ShrinkageLDA", "LDA with a shrunken covariance"),
    "toeplitz-lda": ("classical.toeplitz_lda:ToeplitzLDA", "LDA with a block-Toeplitz covariance"),
    "prior-lda": ("classical.prior_lda:PriorLDA", "Toeplitz LDA with a prior on the ERP; can be pretrained"),
    "swlda": ("classical.swlda:StepwiseLDA", "Stepwise LDA"),
    "blda": ("classical.blda:BayesianLDA", "Bayesian LDA"),
    "xdawn-ts": ("classical.xdawn_ts:XdawnTangentSpace", "xDAWN covariances in tangent space"),
    "svm": ("classical.svm:SVM", "Support vector machine (Ma and Feng)"),
    "esvm": ("classical.esvm:EnsembleSVM", "Linear SVMs with channel selection (Rakotomamonjy and Guigue)"),
    "tcwt": ("classical.tcwt:TCWT", "Wavelet coefficients at extreme t-values (Bostanov)"),
    "self-calibrating": ("label_free.self_calibrating:SelfCalibrating", "Spells without labels, by Bayesian inference"),
    "mean-difference": ("label_free.mean_difference:MeanDifference", "Spells without labels (Sosulski and Tangermann)"),
    "vareka-cnn": ("networks.vareka_cnn:VarekaCNN", "One convolution and a dense layer (Vařeka)"),
    "vareka-rnn": ("networks.vareka_rnn:VarekaRNN", "An LSTM over every sample (Vařeka)"),
    "cnn-lstm": ("networks.cnn_lstm:CNNLSTM", "Vařeka's convolution feeding an LSTM"),
    "snn": ("networks.snn:SpikingCNN", "Vařeka's CNN, run with spiking units (Honzík and Mouček)"),
    "2d3-1d": ("networks.frames_conv:FramesConv", "Scalp images, 2D then temporal convolution (Maddula)"),
    "2d3-l": ("networks.frames_lstm:FramesLSTM", "Scalp images, 2D convolution and LSTM (Maddula)"),
    "3d-2d3-l": ("networks.frames_3d:Frames3D", "Scalp images, 3D and 2D convolution and LSTM (Maddula)"),
    "eegnet": ("networks.eegnet:EEGNet", "Temporal, depthwise and separable convolution (Lawhern)"),
    "eeg-inception": ("networks.eeg_inception:EEGInception", "Three time scales side by side (Santamaría-Vázquez)"),
    "oclnn": ("networks.oclnn:OCLNN", "One spatio-temporal convolution (Shan)"),
    "ccnn": ("networks.ccnn:CCNN", "Spatial then temporal convolution (Cecotti and Gräser)"),
    "mcnn-1": ("networks.mcnn:MCNN", "Five CCNNs on balanced shares of the data"),
    "bn3": ("networks.bn3:BN3", "Two convolutions with batch normalisation (Liu)"),
    "cnn-r": ("networks.cnn_r:CNNR", "A deep, wide CNN with a smoothness penalty (Manor and Geva)"),
    "ma-cnn": ("networks.ma_cnn:MaCNN", "Four convolutions (Ma and Feng)"),
    "unet": ("networks.unet:UNet", "A one-dimensional UNet with a dense head"),
    "erpenet": ("networks.erpenet:ERPENet", "A convolutional LSTM autoencoder with a classifier (Ditthapron)"),
}
LABEL_FREE = ("self-calibrating", "mean-difference")
NO_DECODER = (
    f"{' and '.join(LABEL_FREE)} spell whole runs in a study at calibration 0, and cannot score a flash by itself. "
    "For a decoder without labels, use `p300lit train --unlabelled` with another model, or with the default."
)


def is_users(kind: str) -> bool:
    """Whether `kind` names a user's own class or function, as `package.module:Class`."""
    return ":" in kind


def users_kinds_in(definition: Mapping[str, Any]) -> list[str]:
    """Those that opening a model with these stored settings would import."""
    stated = re.findall(r'"kind": "([^"]*:[^"]*)"', json.dumps(definition))
    return [*stated, *filter(is_users, definition.get("search.kind", []))]


def check_kind(kind: str) -> None:
    if kind not in MODELS and not is_users(kind):
        raise UserError(f"unknown model '{kind}'. {suggest(kind, MODELS)}")


def is_our_network(kind: str) -> bool:
    return kind in MODELS and MODELS[kind][0].startswith("networks.")


def maker_of(kind: str) -> Any:
    """What is called to build the model: its class, or a user's function."""
    check_kind(kind)
    if not is_users(kind):
        return model_class(kind)
    maker = named(kind)
    if not (isinstance(maker, type) or inspect.isfunction(maker)):
        raise UserError(f"'{kind}' is not a class, or a function that builds a model.")
    return maker


def model_class(kind: str) -> Any:
    check_kind(kind)
    if not is_users(kind):
        module, _, name = MODELS[kind][0].partition(":")
        package = "p300lit" if kind in LABEL_FREE else __name__
        return getattr(importlib.import_module(f"{package}.{module}"), name)
    maker = maker_of(kind)
    return maker if isinstance(maker, type) else product_of(maker)
