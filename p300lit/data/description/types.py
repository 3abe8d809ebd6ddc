"""The keys of a data set's description. They are stored as JSON, and `inspect` returns them."""

from typing import Any, NotRequired, TypedDict


class FlashCounts(TypedDict):
    """Flashes by label, counted before any is dropped, and what dropping does to them."""

    n_target: int
    n_nontarget: int
    n_unlabelled: int
    n_dropped: int
    n_kept_target: int


class Description(FlashCounts):
    """What a data set holds, as `describe` finds it."""

    subjects: list[str]
    channels: list[str]
    sfreq: float  # the first of `rates`
    rates: list[float]
    unit: str  # µV or unknown
    unit_origin: str  # the unit in the files, and how it is known
    simulated: bool
    n_recordings: int
    n_flashes: int
    events: dict[str, int]
    dropped: dict[str, int]  # by the keys of `DROP_REASONS`
    reject_uv: float | None
    window: list[float]
    overlap: float  # the share of epochs that reach into another
    sessions: list[str]
    runs: list[str]
    speller: dict[str, Any] | None  # the arguments of `Speller.of`
    by_subject: dict[str, FlashCounts]
    notes: list[str]
    warnings: list[str]


class WindowAuc(TypedDict):
    """The quick LDA's AUC in one window of time."""

    window: list[float]
    auc: float


class Separation(TypedDict):
    """Whether and when a quick LDA tells the classes apart."""

    verdict: str
    auc: float | None  # in the best window, if the classes are told apart
    window: list[float] | None
    by_window: list[WindowAuc]
    subjects: list[str]
    n_flashes: int
    warnings: NotRequired[list[str]]  # an `Inspection` has them among its own


class Inspection(Description):
    """What `inspect` returns."""

    origins: dict[str, str]  # for events, labels, unit, rate, channels and ids: whose word counted
    separation: Separation
    dropped_by_default: dict[str, int]  # what a study without `reject_uv` drops; `dropped` is with the threshold
    n_dropped_by_default: dict[str, int]  # the same by subject
    erp: dict[str, list[list[float]]]  # by channel: the non-target and the target average
