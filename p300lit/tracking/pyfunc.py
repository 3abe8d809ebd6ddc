"""A decoder as an MLflow model, for `mlflow.pyfunc.load_model` and the registry."""

from p300lit.tracking.mlflow_adapter import quietly, take_any_numbers

# isort: split
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import ParamSchema, ParamSpec, Schema, TensorSpec

from p300lit.decoder.decoder import Decoder
from p300lit.decoder.inputs import input_facts
from p300lit.decoder.personal import needs_a_subject, personal_decoder
from p300lit.tracking.model_code import LOADER, write_code

_SAVING = threading.Lock()  # `catch_warnings` is not safe among threads


def _takes_epochs(decoder: Decoder) -> bool:
    return all((model.geometry, cut) == (decoder.model.geometry, decoder.epoching) for model, cut in decoder.others)


def _buffer(decoder: Decoder) -> dict[str, Any]:
    """Two seconds either side of the epochs give the filters room."""
    epochings = [decoder.epoching, *(epoching for _, epoching in decoder.others)]
    sfreq = max(128, *(cut.sfreq or 0 for cut in epochings))
    start, stop = min(cut.extent[0] for cut in epochings) - 2, max(cut.extent[1] for cut in epochings) + 2
    return {
        "input": "unfiltered",
        "sfreq": sfreq,
        "onset": round(-start * sfreq),
        "samples": round((stop - start) * sfreq),
    }


def save_model(decoder: Decoder, folder: Path) -> None:
    """The model maps filtered epochs to probabilities. Its data is the decoder's file, and no pickle.

    A decoder whose models filter differently takes unfiltered buffers instead, as its metadata describes them. One
    that scales several people by their own statistics takes the parameter `subject`.
    """
    filtered = input_facts(decoder._members[0], decoder.origin.in_microvolts)
    metadata = filtered if _takes_epochs(decoder) else _buffer(decoder)
    metadata["channels"] = decoder.channels
    epochs = TensorSpec(np.dtype("float32"), (-1, len(decoder.channels), metadata.get("samples", len(decoder.times))))
    if needs_a_subject(decoder):
        params = ParamSchema([ParamSpec("subject", "string", "")])
    else:
        params = None
    signature = ModelSignature(Schema([epochs]), Schema([TensorSpec(np.dtype("float64"), (-1,))]), params)
    with tempfile.TemporaryDirectory() as scratch, _SAVING, warnings.catch_warnings(action="ignore"), quietly():
        file = Path(scratch, "decoder.p300")
        decoder.save(file)
        kinds = {kind for member in decoder._members for kind in member.model.spec.codes}
        code = Path(scratch, "code")
        requirements = write_code(kinds, code)
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module=LOADER,
            code_paths=[str(path) for path in code.iterdir()],
            data_path=str(file),
            signature=signature,
            pip_requirements=requirements,
            metadata=metadata,
        )


class _Model:
    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder

    def predict(self, model_input: np.ndarray, params: Any = None) -> np.ndarray:
        decoder = self.decoder
        subject = (params or {}).get("subject")
        if subject:
            decoder = personal_decoder(decoder, subject)
        if _takes_epochs(decoder):
            return decoder.probability(decoder.score(model_input))
        buffer = _buffer(decoder)
        return decoder.probability(
            np.array([decoder.score_raw(x, buffer["onset"], buffer["sfreq"]) for x in model_input])
        )


def _load_pyfunc(path: str) -> _Model:
    """MLflow calls this. Whoever loads an MLflow model already trusts it to name code to import."""
    take_any_numbers((LOADER, __name__))
    return _Model(Decoder.load(path, trust=True))
