"""The keys of what a study stores as JSON, and of the rows that are made from it. All are plain dicts when run."""

from typing import Any, NotRequired, TypedDict

import numpy as np

from p300lit.data.description.types import Description

Metrics = dict[str, Any]  # by name; which there are depends on the data and the study
Size = int | str  # a calibration size: a number of flashes, or "all"


class StoredData(Description):
    """A study's data, with what is needed to tell whether it has changed."""

    key: str
    settings: dict[str, Any]
    files: dict[str, str]  # the hash of each file's content


class Revision(TypedDict):
    """One definition that a model has had."""

    signature: str
    definition: dict[str, Any]  # settings under dotted keys


class Effort(TypedDict):
    """What calibration costs a subject, on average."""

    all_flashes: float  # in the size `all`, with those that were rejected or purged
    seconds_per_flash: float | None  # with the pauses between characters; None where flashes have no times


class PartFacts(TypedDict):
    """What a part of a study differs in from the others. All else is None."""

    dataset: str | None
    seed: int | None


class EnteredFacts(TypedDict):
    """What the engine knows of a study as it starts. An upgraded study may lack the keys that are not required."""

    study: dict[str, Any]  # see `Study.plain`
    data: StoredData
    reading: NotRequired[int]  # the version of the readers
    coverage: NotRequired[dict[str, str]]  # by model: how well the data of its pretraining covers the electrodes
    versions: dict[str, str]
    trials: int
    sources: dict[str, str]  # each model's publication
    timed: NotRequired[bool]  # whether flashes have onsets
    has_repetitions: bool
    has_eog: NotRequired[bool]
    grouping: str  # what test sets keep whole
    splitting: NotRequired[int]  # the version of the protocols
    effort: NotRequired[Effort]
    uses_own_steps: NotRequired[bool]  # whether users' LightningModules were trained by their own steps
    checks_fits: NotRequired[bool]  # whether those were restored through their hooks, and checked
    cells: NotRequired[dict[str, dict[str, Any]]]  # the models that `vary` has made: see `Cell`
    machine: NotRequired[dict[str, str]]  # its `system` and `processor`
    part_of: NotRequired[str]  # the name of the study that this is a part of
    part: NotRequired[PartFacts]


class StudyFacts(EnteredFacts):
    """The content of `study.json`."""

    name: str
    models: dict[str, str]  # the signature of each model's current revision
    history: dict[str, list[Revision]]
    format: int


class FlashCounts(TypedDict):
    """What became of the labelled flashes that a split offers to learn from."""

    n_train: int
    n_val: int
    n_purged: int
    n_learnt: int  # by the fit that met the test set: with `refit`, the validation flashes too


class SplitScores(TypedDict):
    """How one model did on one split."""

    subject: str
    calibration: Size
    fold: str  # empty where all repeats share one test set
    repeat: int
    seed: NotRequired[int]  # in a study that has several
    n_train: int  # with the validation flashes
    n_test: int
    n_target: int  # among the test flashes
    counts: NotRequired[FlashCounts]
    test: Metrics
    val: Metrics
    overlap: float  # the share of test epochs that share samples with a training or validation epoch
    fit_seconds: float
    n_parameters: int
    data: str  # the key of the cached epochs
    fits: list[str]  # the keys of the validated fit, the tested fits and any pretraining
    trained_by: NotRequired[str]  # see `Trained`
    repaired: NotRequired[dict[str, float]]  # with `preprocess.repair`: the share of the test flashes, by channel
    pretraining_gain: NotRequired[float]  # in validation AUC, over the same model from scratch
    pretraining_interval: NotRequired[list[float]]  # of that gain, at 95%


class SplitResult(SplitScores):
    """A split as it is stored, with the label of its unit."""

    unit: str


class ScoredSplit(SplitResult):
    """A split with the predictions for its labelled test flashes."""

    row: np.ndarray  # of the event table
    label: np.ndarray
    score: np.ndarray
    subject_index: NotRequired[np.ndarray]  # an upgraded study may lack this and `character`
    character: NotRequired[np.ndarray]
    score_of_defaults: NotRequired[np.ndarray]  # of a searched model without its search


class UnitSettings(TypedDict):
    """What a unit's search chose, and in which trial. A fixed model has no `params` and no `trial`."""

    label: str
    params: dict[str, Any]
    trial: NotRequired[int]
    search: NotRequired[str]  # its search's label
    kept: NotRequired[list[int]]  # the trials whose scores are averaged, best first


class UnitResult(UnitSettings):
    """A tested unit. The decoder and the learning curve are those of its first split."""

    run: str  # the MLflow run's id
    decoder: dict[str, Any]  # `Decoder.facts`, and the key of the fit as `weights`
    curve: list[dict[str, float]]
    subject: str
    calibration: Size


class ModelResult(TypedDict):
    """The content of a model's `result.json`."""

    trials: int
    units: list[UnitResult]
    splits: list[SplitResult]
    asked: NotRequired[dict[str, Any]]  # what else it depends on: see `StoredResult`


class SearchedKey(TypedDict):
    """What one searched key of a model does."""

    stages: list[str]  # those of "pretraining" and "fine-tuning" that it reaches; none for a model without transfer
    acts: bool
    warning: str | None


class TrialEntry(TypedDict):
    """One trial in a model's progress. An upgraded one may lack the keys that are not required."""

    unit: str  # its search's label
    number: int
    state: str
    reason: str
    params: dict[str, Any]
    score: float | None  # of a complete trial
    scores: list[float]  # the objective on each split
    curve: list[float]  # see `best_so_far`
    slot: NotRequired[int]
    origin: NotRequired[str]  # see `Trial`
    costs: NotRequired[dict[str, float]]


class Progress(TypedDict, total=False):
    """The content of a model's `progress.json`, which is empty until the model starts."""

    state: str
    owner: str  # the command that wrote it
    reason: str | None
    done: int
    total: int
    subjects: dict[str, str]  # each one's stage
    trials: list[TrialEntry]


class StatusRow(TypedDict):
    """How far one model has come."""

    study: str
    model: str
    state: str
    trials: dict[str, int]  # by state
    done: int | None
    total: int | None
    subjects: dict[str, str] | None
    reason: str | None


class ResultRow(TypedDict):
    """One model, subject and size. It also holds metrics with open names, such as `val_<name>`: see `metric_of`."""

    model: str
    subject: str
    calibration: Size
    dataset: NotRequired[str | None]  # see `set_of_subjects`
    n_splits: int
    n_test: int
    auc: float | None
    auc_sd: float | None
    n_seeds: NotRequired[int]  # this and the next: in a study that has several
    auc_seed_sd: NotRequired[float]
    accuracy: float | None
    overlap: float
    fit_seconds: float
    n_parameters: float
    n_learnt: NotRequired[float]  # this and the next three: see `FlashCounts`
    n_train: NotRequired[float]
    n_val: NotRequired[float]
    n_purged: NotRequired[float]
    auc_gain: NotRequired[float]  # of a search over the model's defaults
    auc_gain_low: NotRequired[float | None]
    auc_gain_high: NotRequired[float | None]
    auc_gain_verdict: NotRequired[str]
    repaired: NotRequired[dict[str, float]]  # of one subject: see `SplitScores`
    text: NotRequired[str]  # what was spelled
    char_accuracy_by_repetition: NotRequired[list[float | None]]
    flashes: NotRequired[float]  # for one character
    stop_flashes: NotRequired[float]
    params: NotRequired[dict[str, Any]]
    averaged_params: NotRequired[list[dict[str, Any]]]  # of each trial whose predictions are averaged, the best first
    baseline: NotRequired[str]  # this and the next: see `Saving`
    flashes_to_match: NotRequired[int | None]
    flashes_to_match_low: NotRequired[int | None]
    flashes_to_match_high: NotRequired[int | None]
    curve_gain: NotRequired[float]
    curve_gain_low: NotRequired[float | None]
    curve_gain_high: NotRequired[float | None]
    curve_gain_p: NotRequired[float | None]
    curve_gain_verdict: NotRequired[str]
    published_auc: NotRequired[float]


class ComparisonRow(TypedDict):
    """A paired test of `model` against the baseline, or without one against a model with a lower score."""

    subject: str
    calibration: Size
    model: str
    against: str
    metric: str
    difference: float
    low: float | None
    high: float | None
    effect_size: float | None
    n: int
    over: str  # what `n` counts: splits or subjects
    observations: str | None  # the independent ones in a shared test set, such as "36 characters"
    test: str
    p: float | None
    p_holm: float | None
    significant: bool
    verdict: str
    remark: None


class ImportanceRow(TypedDict):
    """How much one searched parameter matters to one model."""

    model: str
    parameter: str
    share: float  # of the variation between trials
    verdict: str
    reason: str | None  # why the trials cannot tell
    effect: float | None  # what the value `better` gains over `worse`, with its interval from `low` to `high`
    low: float | None
    high: float | None
    better: Any
    worse: Any
    basis: str | None  # scores or curves
    p: float | None
    rivals: list[str]  # the parameters that it is confounded with
    metric: str
    n_trials: int
    n_pruned: int
