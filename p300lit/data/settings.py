"""The `data` and `preprocess` sections of a study."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator

from p300lit import limits
from p300lit.data.montage_files import is_montage_file, montage_names
from p300lit.errors import UserError
from p300lit.settings import Misplaced, Names, Settings, check_limit

Source = Literal["simulated", "recordings", "gtn", "bci2-iib", "bci3-ii", "bnci2015-003", "huawei2020", "moabb"]
MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
USUAL_IDLE = ["Idle"]  # `data.idle` where abstaining is asked for
_SIMULATOR_KEYS = ("flashes", "paradigm", "amplitude")


def spell_unit(unit: Any) -> Any:
    """'µV', 'uv' and 'microvolts' as 'uV', and so on; anything else unchanged."""
    word = str(unit).strip().lower().replace("µ", "u").replace("μ", "u")
    for long, short in (("micro", "u"), ("milli", "m"), ("nano", "n"), ("volts", "v"), ("volt", "v")):
        word = word.replace(long, short)
    return {name.lower(): name for name in MICROVOLTS}.get(word, unit)


def _read_montage(names: list[str]) -> list[str]:
    """A montage file stands for the names in it."""
    try:
        if len(names) == 1 and is_montage_file(names[0]):
            return montage_names(Path(names[0]).expanduser())
        return names
    except UserError as error:
        raise ValueError(str(error)) from None


class SpellerSettings(Settings):
    """A speller that the files do not describe themselves."""

    matrix: list[str | Names] = Field(min_length=1)
    codes: Literal["rows-first", "columns-first", "items"]
    repetitions: PositiveInt | None = None
    text: str | None = None

    @model_validator(mode="after")
    def _rectangular(self) -> Self:
        if len({len(row) for row in self.rows}) > 1:
            raise Misplaced("matrix", "every row needs the same number of symbols.")
        return self

    @property
    def rows(self) -> list[list[str]]:
        """A row is a list of symbols, or a string of one-letter symbols."""
        return [list(row) for row in self.matrix]


class Variables(Settings):
    """Which variable, column or channel of a file holds what."""

    signal: str | None = None
    marker: str | None = None
    stimulus: str | None = None
    time: str | None = None


def as_one_section(given: Any) -> Any:
    """A list of data sets is the first one with the others as its `more`, and a word is a path."""
    if isinstance(given, list) and given and all(isinstance(one, dict | str) for one in given):
        first, *more = map(as_one_section, given)
        return first | {"more": more} if more else first
    return {"path": given} if isinstance(given, str) else given


class Data(Settings):
    """Which recordings to read, and what their files leave unsaid."""

    source: Source = "simulated"
    path: Names = Field(default_factory=list)
    events: Names = Field(default_factory=list)
    target: Names = Field(default_factory=list)
    nontarget: Names = Field(default_factory=list)
    idle: Names = Field(default_factory=list)
    subjects: PositiveInt | Names | None = None
    sessions: Names = Field(default_factory=list)
    runs: PositiveInt | Names | None = None
    channels: Annotated[Names, AfterValidator(_read_montage)] = Field(default_factory=list)
    exclude: Names = Field(default_factory=list)
    sfreq: PositiveFloat | None = None
    unit: Annotated[Literal["V", "mV", "uV", "nV"], BeforeValidator(spell_unit)] | None = None
    tmin: float | None = None
    delay: float | None = None
    pattern: str | None = None
    variables: Variables = Variables()
    encoding: str | None = None
    speller: SpellerSettings | None = None
    sampling: Literal["all", "paper"] = "all"
    test_labels: bool = True
    dataset: str | None = None
    shuffle_labels: bool = False
    seed: int = Field(default=0, ge=0)
    flashes: int = Field(default=240, ge=12)
    paradigm: Literal["oddball", "speller"] = "oddball"
    amplitude: float = Field(default=10.0, ge=0)
    name: str | None = Field(default=None, pattern=r"^[^\x00-\x1f/]{1,40}$")
    more: list["Data"] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _paths_mean_recordings(cls, given: Any) -> Any:
        given = as_one_section(given)
        if isinstance(given, dict) and given.get("path") and "source" not in given:
            return {**given, "source": "recordings"}
        return given

    @model_validator(mode="after")
    def _keys_suit_source(self) -> Self:
        changed = self.identity()
        for key in _SIMULATOR_KEYS:
            if key in changed and self.source != "simulated":
                raise Misplaced(key, "only the source 'simulated' has this key.")
        if self.source == "simulated" and self.path:
            raise Misplaced("path", "simulated data has no files. To read them, set source: recordings.")
        if self.sampling == "paper" and self.source != "gtn":
            raise Misplaced("sampling", "only the source 'gtn' has this key.")
        if (self.source == "moabb") != bool(self.dataset):
            raise Misplaced("dataset", "the source 'moabb', and no other, needs a data set's name here.")
        if any(one.more for one in self.more):
            raise Misplaced("more", "list all data sets side by side.")
        if abs(self.delay or 0) > 2:
            raise Misplaced("delay", "it is in seconds; this looks like milliseconds.")
        both = set(self.target) & set(self.nontarget)
        if both:
            raise Misplaced("nontarget", f"'{min(both)}' is also listed as a target.")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        check_limit("sfreq", self.sfreq, limits.SFREQ)
        if self.source == "simulated":
            check_limit("subjects", self.n_simulated_subjects, limits.SIMULATED_SUBJECTS)
            check_limit("runs", self.n_simulated_runs, limits.SIMULATED_RUNS)
            in_all = self.n_simulated_subjects * self.n_simulated_runs * self.flashes
            check_limit("flashes", in_all, limits.SIMULATED_FLASHES)
        return self

    @property
    def event_words(self) -> list[str]:
        """The events that the user asks for by name. No clean-up removes one of them."""
        return [*self.target, *self.nontarget, *self.idle]

    @property
    def n_simulated_subjects(self) -> int:
        return self.subjects if isinstance(self.subjects, int) else 4

    @property
    def n_simulated_runs(self) -> int:
        return self.runs if isinstance(self.runs, int) else 2


class Epoching(Settings):
    """The steps from a recording to epochs. They learn nothing from the data, so they are cached."""

    band: tuple[PositiveFloat | None, PositiveFloat | None] | None = (1.0, 24.0)
    filter: Literal["butterworth", "fir"] = "butterworth"
    order: int = Field(default=4, ge=1, le=16)
    taps: PositiveInt | None = None
    stopband: tuple[PositiveFloat, PositiveFloat] | None = None
    notch: PositiveFloat | None = None
    reference: Literal["average", "mastoids", "mastoids-or-average"] | list[str] | None = None
    window: tuple[float, float] = (0.0, 0.8)
    baseline: tuple[float, float] | None = None
    sfreq: PositiveFloat | None = 80.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for key in ("band", "stopband", "window", "baseline"):
            low, high = getattr(self, key) or (None, None)
            if low is not None and high is not None and low >= high:
                raise Misplaced(key, f"the first number must be below the second; they are {low} and {high}.")
            if key in ("window", "baseline") and max(abs(low or 0), abs(high or 0)) > 30:
                raise Misplaced(key, "times are in seconds; these look like milliseconds.")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        check_limit("sfreq", self.sfreq, limits.SFREQ)
        check_limit("taps", self.taps, limits.TAPS)
        if any(edge is not None and edge < limits.LOWEST_HZ for edge in self.band or ()):
            raise Misplaced("band", f"an edge is at least {limits.LOWEST_HZ} Hz. For no high-pass, write null.")
        return self

    @property
    def extent(self) -> tuple[float, float]:
        """The stretch around a flash that the window and the baseline need."""
        baseline = self.baseline or self.window
        return min(self.window[0], baseline[0]), max(self.window[1], baseline[1])

    @property
    def length(self) -> float:
        """Flashes that are closer than this many seconds share samples."""
        return self.extent[1] - self.extent[0]

    @property
    def filter_keys(self) -> tuple[str, ...]:
        """The settings that shape the band's filter."""
        if not any(self.band or ()):
            return ()
        if self.filter == "butterworth":
            return ("order",)
        if self.taps and self.stopband and all(self.band or ()):
            return ("taps", "stopband")
        return ()


class Steps(Settings):
    """The steps that are part of a fit, because they depend on its split."""

    repair: bool = False
    ica: bool = False
    scale: Literal["none", "epoch", "channel", "robust"] = "none"
    whiten: bool = False
    average: PositiveInt = 1
    average_last: bool = False  # the other steps learn from single flashes and act on them, and not on averages

    def plain(self) -> dict[str, Any]:
        """A study's signature holds all of this, so the newer steps are left out unless they are on."""
        return {key: value for key, value in super().plain().items() if key not in ("repair", "average_last") or value}


class Preprocess(Steps, Epoching):
    """All preprocessing, as a study states it."""

    reject_uv: PositiveFloat | None = None
    channels: Annotated[Names, Field(min_length=1)] | None = None

    def plain(self) -> dict[str, Any]:
        return {key: value for key, value in super().plain().items() if key != "channels" or value}

    @property
    def epoching(self) -> Epoching:
        return Epoching(**{key: getattr(self, key) for key in Epoching.model_fields})

    @property
    def steps(self) -> Steps:
        return Steps(**{key: getattr(self, key) for key in Steps.model_fields})
