"""Finding, before anything is trained, what would make every fit from a start fail or leak."""

import logging
from typing import TYPE_CHECKING, cast

import numpy as np

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.epochs import Epochs
from p300lit.data.uniform.interpolation import coverage, lacking
from p300lit.decoder.decoder import Decoder
from p300lit.errors import UserError, listing
from p300lit.models.kinds import is_network
from p300lit.models.spec import ModelSpec
from p300lit.settings import under
from p300lit.training.examples.scaler import Scaler
from p300lit.transfer.files import ImportedWeights, PretrainedFile
from p300lit.transfer.sources import Cohort
from p300lit.transfer.start import Start

if TYPE_CHECKING:
    from p300lit.models.network import Network

log = logging.getLogger(__name__)


def check_start(model: str, start: Start, spec: ModelSpec, epochs: Epochs, cohort: Cohort) -> None:
    """`spec` is the model as it is fine-tuned, and `epochs` are what it is given."""
    source = start.source
    if isinstance(source, PretrainedFile):
        _check_file(model, source, spec, epochs, cohort)
    elif isinstance(source.subjects, dict):
        with under("sources"):
            match_names(list(source.subjects), cohort.subjects, "subject")
    if start.freeze:
        with under("freeze"):
            _check_blocks(start.freeze, spec, epochs)


def _check_file(model: str, file: PretrainedFile, spec: ModelSpec, epochs: Epochs, cohort: Cohort) -> None:
    if isinstance(file.model, Decoder):
        _check_decoder(model, file.model, epochs, cohort)
    _require_unseen_tests(file, cohort)
    if isinstance(file.model, Decoder):
        return
    log.info(f"{file.path} does not say how its input was prepared, so {model}'s preprocess is used.")
    if any(split.calibration == 0 for split in cohort.splits) and Scaler(spec.steps, 1).learns:
        raise UserError(
            f"{file.path} lacks its scaling, and at calibration 0 there are no flashes to learn it from. "
            "Pretrain a NetworkModule on an EpochsDataModule, or set preprocess.scale to none or epoch."
        )
    ImportedWeights(file, spec, epochs.geometry).trained()


def _check_decoder(model: str, decoder: Decoder, epochs: Epochs, cohort: Cohort) -> None:
    channels = cohort.dataset.survey.channels
    if lacking(decoder.channels, channels):
        sentence, is_poor = coverage(channels, decoder.channels, "the data")
        log.log(logging.WARNING if is_poor else logging.INFO, f"For the pretrained file of {model}, {sentence}")
    if decoder.model.geometry != epochs.geometry:
        raise UserError("the stored epochs are shorter than the window that the pretrained file needs.")


def _require_unseen_tests(file: PretrainedFile, cohort: Cohort) -> None:
    tested = cohort.dataset.identify(np.concatenate([split.test for split in cohort.splits]))
    both = {subject for content, subject in tested if [content, subject] in file.seen}
    if both:
        raise UserError(
            f"the pretrained file has learnt from the recordings of {listing(sorted(both))}, who are tested "
            "here. Leave them out with data.subjects."
        )


def _check_blocks(blocks: list[str], spec: ModelSpec, epochs: Epochs) -> None:
    networks = [one for one in spec.members or [spec] if is_network(one.kind)]
    if not networks:
        raise UserError("only networks have blocks to freeze.")
    from p300lit.training.footprint import require_room_to_fit  # these load torch
    from p300lit.training.lightning.restoring import make_layers

    for one in networks:
        require_room_to_fit(one, epochs.geometry, len(epochs))
        network = cast("Network", one.build(epochs.geometry))
        if not set(blocks) <= set(network.named_blocks()):
            make_layers(network)
        network.freeze_blocks(blocks)
