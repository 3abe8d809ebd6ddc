"""The public functions that look at recordings."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p300lit.api.paths import Where, optional_path
from p300lit.data.description.types import Inspection

if TYPE_CHECKING:
    from p300lit.data.epoching.epochs import Epochs


def read(recordings: Any, preprocess: Mapping[str, Any] | None = None, **options: Any) -> "Epochs":
    """Read recordings, and cut a filtered epoch for each usable flash.

    Parameters
    ----------
    recordings : path, MNE object, tuple, list or mapping
        A file, folder or glob, or a list of them. Or objects in memory: an MNE `Raw` or `Epochs`, a tuple (epochs,
        labels) or (signal, trigger), a list of these for one subject's runs, or a mapping from subjects to either.
        Give an empty list with a `source` that has no files, such as 'simulated'.
    preprocess : mapping, optional
        Keys of a study's `preprocess`, such as `band`, `window` and `sfreq`. The steps that belong to a fit (`repair`,
        `ica`, `scale`, `whiten` and `average`) are refused.
    **options
        Keys of a study's `data`, such as `target`, `channels` and `unit`. docs/study-file.md lists them.

    Returns
    -------
    Epochs
        The epochs in memory, without the dropped ones. `X` has the shape (n_flashes, n_channels, n_times), and is in
        µV if the unit is known. `y`, of shape (n_flashes,), is 1 for a target, 0 for a non-target and -1 if unknown.
        `events` is a DataFrame with a row for each flash. `geometry` has `channels`, `sfreq`, `tmin` and `times`.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> epochs = p300lit.read([], {"window": [0, 0.5], "sfreq": 40}, source="simulated", subjects=1)
    >>> epochs.X.shape, int(epochs.y.sum())
    ((480, 10, 20), 80)
    """
    from p300lit.data.opening import read_epochs

    return read_epochs(recordings, preprocess or {}, options)


def inspect(recordings: Any, *, plot: Where | None = None, reject_uv: float = 100.0, **options: Any) -> Inspection:
    """Say what recordings hold, and what looks wrong.

    Parameters
    ----------
    recordings : path, MNE object, tuple, list or mapping
        As for `p300lit.read`.
    plot : str or path, optional
        A .png, .svg or .pdf file to draw the ERPs in.
    reject_uv : float, default 100
        The amplitude threshold in µV. The epochs that it would drop are counted.
    **options
        Keys of a study's `data`, as for `p300lit.read`.

    Returns
    -------
    dict
        Plain data, as ``p300lit inspect --json`` prints it. Among its keys are `subjects`, `channels`, `rates`,
        `unit`, `events` (counts by name), `n_target`, `n_nontarget`, `dropped` (counts by reason), `notes` on what
        was inferred, `origins` (where the events, labels, unit, rate, channels and ids came from), and `warnings`.
        `dropped` is what a study with this `reject_uv` drops, and `dropped_by_default`
        what one without it does.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> found = p300lit.inspect([], source="simulated", subjects=1)
    >>> found["subjects"], found["n_target"], found["n_nontarget"]
    (['sim1'], 80, 400)
    """
    from p300lit.report.text.inspection import inspect_recordings

    return inspect_recordings(recordings, options, reject_uv, optional_path(plot))


def init(
    paths: Where | list[Any],
    out: Where = "study.yaml",
    *,
    force: bool = False,
    template: str | None = None,
    **options: Any,
) -> Path:
    """Write a commented study file that runs as it is, with a protocol and a small sweep that suit the recordings.

    Parameters
    ----------
    paths : str, path or list
        Files, folders or globs.
    out : str or path, default 'study.yaml'
        The file to write. Relative paths in it start from its folder.
    force : bool, default False
        Whether to replace the file if it exists.
    template : {'baselines', 'sweep', 'transfer', 'frozen'}, optional
        Linear models alone; a search over a CNN-LSTM beside them; EEGNet pretrained and frozen, fine-tuned, and
        from scratch; or a search over Maddula's pretrained and frozen 3D network, by calibration size. Without one,
        the baselines come with a search of a linear model.
    **options
        Keys of a study's `data`, as for `p300lit.read`.

    Returns
    -------
    pathlib.Path
        The study file.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> path = p300lit.init([], "first.yaml", source="simulated", subjects=1, force=True)
    >>> "shrinkage-lda" in path.read_text()
    True
    """
    from p300lit.study.starting.template import write_study

    return write_study(paths, options, Path(out), force, template)
