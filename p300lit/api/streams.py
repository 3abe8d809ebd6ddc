"""The public function that decodes flashes as they happen."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from p300lit.api.paths import Where, optional_path
from p300lit.errors import UserError

if TYPE_CHECKING:
    from p300lit.decoder.decoder import Decoder


def live(
    decoder: "Decoder | Where",
    *,
    replay: Any = None,
    speed: float | None = None,
    chunk: float | None = None,
    eeg: str | None = None,
    markers: str | None = None,
    wait: float | None = None,
    pause: float | None = None,
    repetitions: int | None = None,
    stop: bool = False,
    abstain: bool = False,
    language: Where | None = None,
    adapt: bool | None = None,
    record: Where | None = None,
    publish: str | None = None,
    **options: Any,
) -> Iterator[dict[str, Any]]:
    """Score and spell flashes as they happen, from Lab Streaming Layer or from recordings that are replayed.

    Parameters
    ----------
    decoder : Decoder, str or path
        A decoder, or its file.
    replay : path, MNE object, tuple, list or mapping, optional
        Continuous recordings, as for `p300lit.read`.
    speed, chunk : float, optional
        Of a replay: 1 is real time, as by default, and 0 as fast as it goes; the seconds in a chunk, by default 0.05.
    eeg, markers : str, optional
        The names of two LSL streams, in place of `replay`. They need the extra `live`.
    wait : float, optional
        For how many seconds a stream may be absent before the iteration ends. By default 30.
    pause : float, optional
        The seconds between two markers of a stream that end a selection. By default, three usual intervals.
    repetitions : int, optional
        Decide a selection after so many, and pass over its later flashes.
    stop : bool, default False
        Decide a selection as soon as one symbol is likely enough.
    abstain, language, adapt : optional
        As for `Decoder.spell`.
    record : str or path, optional
        A new .xdf file that gets the signal and the flashes.
    publish : str, optional
        The name of an LSL marker stream that gets each event as JSON.
    **options
        Keys of a study's `data`.

    Returns
    -------
    iterator of dict
        Events in the order of time. The `type` 'flash' has `onset`, `stimulus`, `score`, `probability` and `label`;
        its score is None if its samples are not whole. The `type` 'selection' has `symbol`, `probability` and
        `flashes`.

    Examples
    --------
    On a simulated speller, whose text is random:

    >>> import p300lit
    >>> speller = {"source": "simulated", "paradigm": "speller", "amplitude": 30, "subjects": 1}
    >>> decoder = p300lit.train([], model="shrinkage-lda", runs=1, **speller)
    >>> events = p300lit.live(decoder, replay=[], speed=0, runs=[2], **speller)
    >>> "".join(event["symbol"] for event in events if event["type"] == "selection")
    'T6KK'
    """
    from p300lit.decoder.decoder import Decoder
    from p300lit.streaming.running import Listen, LiveRun, Replay, spelling_rules

    of_replay, of_streams = {"speed": speed, "chunk": chunk}, {"wait": wait, "pause": pause}
    source: Replay | Listen
    if replay is not None and not (eeg or markers):
        _refuse(of_streams, "--replay")
        source = Replay(replay, 1.0 if speed is None else speed, chunk or 0.05)
    elif replay is None and eeg and markers:
        _refuse(of_replay, "--eeg")
        source = Listen(eeg, markers, wait or 30.0)
    else:
        raise UserError("Give either --replay with a recording, or --eeg and --markers with the names of two streams.")
    for key, value in (of_replay | of_streams | {"repetitions": repetitions}).items():
        if value is not None and not (value > 0 or (key, value) == ("speed", 0)):
            raise UserError(f"--{key} must be above 0; it is {value}.")
    if not isinstance(decoder, Decoder):
        decoder = Decoder.load(decoder)
    corpus = optional_path(language)
    rules = spelling_rules(decoder, stop=stop, abstain=abstain, language=corpus, repetitions=repetitions, pause=pause)
    return LiveRun(decoder, source, rules, options, adapt=adapt, record=optional_path(record), publish=publish)


def _refuse(options: dict[str, float | None], source: str) -> None:
    for key, value in options.items():
        if value is not None:
            raise UserError(f"--{key} does not go with {source}.")
