"""A decoder's models, with their scaling and calibration, as ONNX."""

import json
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from p300lit.decoder.adaptation import Statistics
from p300lit.decoder.graphs import WeightedSum
from p300lit.decoder.inputs import input_sentence
from p300lit.errors import UserError, require
from p300lit.files import atomic
from p300lit.scoring.calibration import Calibration
from p300lit.training.trained import Trained

_SIZES = (0.3, 1, 1, 2, 8)  # of the trial epochs, as multiples of the usual: from a quiet one to an artefact


class _Graph(nn.Module):
    def __init__(self, models: Sequence[Trained], calibration: Calibration) -> None:
        super().__init__()
        self.mean, self.calibration = WeightedSum(models, [1 / len(models)] * len(models)), calibration

    def forward(self, epochs: Tensor) -> tuple[Tensor, Tensor]:
        score = self.mean(epochs).float()
        return score, torch.sigmoid(self.calibration.slope * score + self.calibration.intercept)


def _trial_epochs(model: Trained, training: Statistics | None) -> Tensor:
    """White noise, and where they are known, slow waves with the sizes and correlations of the training data."""
    geometry = model.geometry
    noise = np.random.default_rng(0).standard_normal((len(_SIZES), len(geometry.channels), geometry.n_times))
    epochs = model.scaler.centre[0] + noise * model.scaler.spread[0]
    if training:
        slow = training.whitening(0.5) @ ndimage.gaussian_filter1d(noise, 0.02 * geometry.sfreq)
        slow *= np.reshape(_SIZES, (-1, 1, 1)) / slow.std()
        epochs = np.r_[epochs, training.centre[:, None] + training.spread[:, None] * slow]
    return torch.tensor(epochs, dtype=torch.float32)


def export_onnx(
    models: Sequence[Trained],
    calibration: Calibration,
    path: Path,
    training: Statistics | None,
    facts: Mapping[str, Any],
) -> Path:
    """The mean of models with one input. Nothing is written unless onnxruntime agrees, at another batch size.

    `facts` describe the input, and become the file's metadata.
    """
    graph = _Graph(models, calibration).eval()
    onnx, runtime = require("onnx", "onnx"), require("onnxruntime", "onnx")
    runtime.disable_telemetry_events()
    sample, outputs = _trial_epochs(models[0], training), ["score", "probability"]
    axes = {name: {0: "batch"} for name in ("epochs", *outputs)}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        draft = str(Path(scratch, "draft.onnx"))
        torch.onnx.export(
            graph, (sample[:2],), draft, input_names=["epochs"], output_names=outputs, dynamic_axes=axes, dynamo=False
        )
        proto = onnx.load(draft)
    proto.doc_string = input_sentence(facts)
    onnx.helper.set_model_props(proto, {key: json.dumps(value) for key, value in facts.items()})
    content = proto.SerializeToString()
    theirs = runtime.InferenceSession(content, providers=["CPUExecutionProvider"]).run(
        ["score"], {"epochs": sample.numpy()}
    )[0]
    ours = np.mean([model.score(sample) for model in models], axis=0)
    if not np.allclose(theirs, ours, rtol=1e-3, atol=1e-3):
        raise UserError(
            f"onnxruntime's scores differ from the decoder's by {np.abs(theirs - ours).max():.2g}; nothing was written."
        )
    with atomic(path) as file:
        file.write(content)
    return path
