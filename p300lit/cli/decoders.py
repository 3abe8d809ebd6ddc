"""Commands that make and use decoders."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import p300lit
from p300lit.cli.console import say
from p300lit.cli.options import WORKSPACE, DeviceOption, Paths, Trust, WorkspaceOption, with_data_options
from p300lit.errors import UserError, listing

DecoderFile = Annotated[Path, Argument(metavar="FILE", help="A decoder from `p300lit train`.")]
Adapt = Annotated[
    bool | None,
    Option("--adapt/--no-adapt", help="Follow each session without labels. By default, as the decoder was tested."),
]


@with_data_options
def train(
    out: Annotated[Path, Option(metavar="FILE", help="The decoder to write.")],
    paths: Annotated[list[str] | None, Argument(metavar="PATH...", help="Recordings to train on.")] = None,
    model: Annotated[str | None, Option(metavar="KIND", help="By default auto; with --study, a model's name.")] = None,
    pretrain: Annotated[
        list[str] | None, Option(metavar="PATH", help="Other people's recordings, or a decoder.")
    ] = None,
    study: Annotated[str | None, Option(metavar="NAME", help="Take this study's winner instead of training.")] = None,
    subject: Annotated[str | None, Option(metavar="NAME", help="With --study: whose winner.")] = None,
    unlabelled: Annotated[
        bool, Option("--unlabelled", help="Ignore any labels, and infer the text of speller runs.")
    ] = False,
    seed: Annotated[int, Option(min=0)] = 0,
    workers: Annotated[int | None, Option(min=1, help="Processes; by default from cores and memory.")] = None,
    device: DeviceOption = None,
    trust: Trust = False,
    workspace: WorkspaceOption = WORKSPACE,
    *,
    data: dict[str, Any],
) -> None:
    """Make a decoder from recordings, or from a study's winner."""
    if bool(paths) == bool(study):
        raise UserError("Give either recordings to train on, or --study.")
    if study and unlabelled:
        raise UserError("--unlabelled trains on recordings, and does not go with --study.")
    if out.is_dir():
        raise UserError(f"--out {out} is a folder. Name a file, such as decoder.p300.")
    if subject and not study:
        say("Warning: --subject has no effect without --study. To train on one person's recordings, use --subjects.")
    of_training = {"pretrain": pretrain, "seed": seed, "workers": workers, "device": device}
    unused = [*data, *(name for name, value in of_training.items() if value)]
    if study and unused:
        say(f"Warning: --study takes a model as it was trained, so these options have no effect: {listing(unused)}.")
    if study:
        decoder = p300lit.winner(study, model=model, subject=subject, workspace=workspace, trust=trust)
    else:
        how: dict[str, Any] = {"seed": seed, "device": device, "workers": workers, "unlabelled": unlabelled}
        decoder = p300lit.train(paths, model=model, pretrain=pretrain, trust=trust, **how, **data)
    decoder.save(out)

    from p300lit.label_free.inferred_labels import inference_lines
    from p300lit.report.text.decoders import estimate_lines

    print("\n".join(inference_lines(decoder.estimate) if unlabelled else estimate_lines(decoder)))
    print(f"Wrote {out}")


@with_data_options
def predict(
    file: DecoderFile,
    paths: Paths,
    out: Annotated[Path | None, Option(metavar="CSV", help="By default, standard output.")] = None,
    adapt: Adapt = None,
    trust: Trust = False,
    *,
    data: dict[str, Any],
) -> None:
    """Score every flash of new recordings."""
    from p300lit.files import write_text
    from p300lit.text import to_csv

    table = p300lit.Decoder.load(file, trust=trust).predict(paths, adapt=adapt, **data)
    text = to_csv(table.to_dict("records"))
    if out:
        write_text(out, text)
    else:
        print(text, end="")


@with_data_options
def spell(
    file: DecoderFile,
    paths: Paths,
    repetitions: Annotated[int | None, Option(min=1, help="Use only the first repetitions.")] = None,
    adapt: Adapt = None,
    abstain: Annotated[bool, Option("--abstain", help="Print a dot where no symbol seems attended.")] = False,
    language: Annotated[Path | None, Option(metavar="FILE", help="A text from which to learn a prior.")] = None,
    trust: Trust = False,
    *,
    data: dict[str, Any],
) -> None:
    """Print the text that new speller recordings spell."""
    decoder = p300lit.Decoder.load(file, trust=trust)
    print(decoder.spell(paths, repetitions, adapt=adapt, abstain=abstain, language=language, **data))


def export(
    file: DecoderFile,
    out: Annotated[Path | None, Option(metavar="FILE", help="An .onnx file, as by default, or a .ckpt.")] = None,
    trust: Trust = False,
) -> None:
    """Write a decoder as ONNX, checked against onnxruntime, or as a Lightning checkpoint."""
    from p300lit.decoder.inputs import input_facts, input_sentence

    decoder = p300lit.Decoder.load(file, trust=trust)
    written = decoder.export(out or file.with_suffix(".onnx"))
    print(written)
    if written.suffix == ".ckpt":
        say("The loaded NetworkModule takes scaled epochs. It has the `filtering` and the `scaler` that make them.")
        return
    facts = input_facts(decoder._members[0], decoder.origin.in_microvolts)
    say(f"{input_sentence(facts)} The file's metadata say so too.")


COMMANDS = (train, predict, spell, export)
