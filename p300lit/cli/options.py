"""Options that several commands share."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

WORKSPACE = Path("mlruns")
WorkspaceOption = Annotated[Path, Option(metavar="DIR", help="The folder that holds the studies.")]
StudyName = Annotated[str, Argument(metavar="STUDY", help="A study's name or file.")]
Paths = Annotated[list[str], Argument(metavar="PATH...", help="Files, folders or globs of recordings.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Storage = Annotated[str | None, Option(metavar="URL", envvar="OPTUNA_STORAGE", help="An Optuna storage URL.")]
TrackingUri = Annotated[str | None, Option(metavar="URI", envvar="MLFLOW_TRACKING_URI", help="An MLflow server.")]
DeviceOption = Annotated[str | None, Option(metavar="NAME", help="Where networks train: auto, cpu, cuda or mps.")]
Trust = Annotated[bool, Option("--trust", help="Let the decoder import the model class that it names.")]

_LISTS = {
    "target": "Event names or codes of targets.",
    "nontarget": "Event names or codes of non-targets.",
    "idle": "Event names of flashes in selections with nothing attended.",
    "events": "A file of events, or a glob with one for each recording.",
    "subjects": "Read only these subjects.",
    "sessions": "Read only these sessions.",
    "runs": "Read only these runs.",
    "channels": "Names for unnamed channels, or the channels to use; or a montage file.",
    "exclude": "Channels to leave out.",
    "matrix": "A speller's rows, such as ABC,DEF.",
}
_VALUES = {
    "sfreq": "The rate at which the signal was recorded, in Hz.",
    "unit": "V, mV, uV or nV.",
    "tmin": "When ready-cut epochs start, in seconds.",
    "delay": "How long after its event a flash appears, in seconds.",
    "source": "A named data set; see `p300lit list`.",
    "pattern": "Where ids are in the paths, such as {subject}/*_{run}.",
    "signal": "The variable that holds the EEG.",
    "marker": "The channel, column, field, variable or stream of events; or 'annotations'.",
    "stimulus": "The same for stimulus codes.",
    "time": "The column or variable of times.",
    "codes": "rows-first, columns-first or items.",
    "encoding": "The code page of text files.",
}


def _split(key: str, words: str) -> list[str]:
    """A comma separates words, unless it is part of a file's name."""
    if key == "events" and os.path.lexists(words):
        return [words]
    return words.split(",")


def with_data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for what files leave unsaid. It receives them as `data`, keyed as in a study."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        data = {key: value for key in (*_LISTS, *_VALUES) if (value := arguments.pop(key))}
        for key in _LISTS.keys() & data.keys():
            data[key] = [word for words in data[key] for word in _split(key, words) if word.strip()]
        for section, keys in (
            ("variables", ("signal", "marker", "stimulus", "time")),
            ("speller", ("matrix", "codes")),
        ):
            stated_keys = {key: data.pop(key) for key in keys if key in data}
            if stated_keys:
                data[section] = stated_keys
        command(**arguments, data=data)

    flags = {key: Annotated[list[str] | None, Option(metavar="A,B", help=text)] for key, text in _LISTS.items()}
    flags |= {key: Annotated[str | None, Option(metavar="VALUE", help=text)] for key, text in _VALUES.items()}
    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "data"]
    added = [inspect.Parameter(k, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=a) for k, a in flags.items()]
    vars(wrapper)["__signature__"] = inspect.Signature([*parameters, *added])
    wrapper.__annotations__ = {p.name: p.annotation for p in (*parameters, *added)}
    return wrapper
