"""Any model as a scikit-learn classifier."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import mne
import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from p300lit.data.epoching.epochs import Epochs, Geometry
from p300lit.data.mne_objects import as_array, check_rate, geometry_of, mne_epochs_in
from p300lit.data.settings import Steps
from p300lit.errors import WrongInput
from p300lit.models.custom.object_kinds import as_parameter
from p300lit.models.devices import warn_of_slow_precision
from p300lit.models.kinds import defaults_of
from p300lit.models.spec import ModelSpec
from p300lit.settings import under, validate
from p300lit.training.train import train_alone

log = logging.getLogger(__name__)
_SECTIONS = ("params", "preprocess")


def _checked(X: Any) -> np.ndarray:
    X = check_array(X, dtype=np.float32, order="C", copy=True, ensure_2d=False, allow_nd=True, input_name="X")
    if X.ndim != 3 or not X.size:
        raise ValueError(f"Expected epochs of the shape (epochs, channels, times), not {X.shape}. Reshape your data.")
    return X


def _checked_labels(y: Any, n_epochs: int) -> np.ndarray:
    y = column_or_1d(y, warn=True)
    check_classification_targets(y)
    n_classes = len(np.unique(y))
    if n_classes != 2 or len(y) != n_epochs:
        raise ValueError(
            f"Expected {n_epochs} labels of two classes, not {len(y)} of {n_classes} class(es). Only "
            "binary classification is supported."
        )
    return y


class Classifier(ClassifierMixin, BaseEstimator):
    """Any model as a scikit-learn classifier of filtered epochs.

    It scales its input as the model does in a study, and does not filter or resample.

    Parameters
    ----------
    kind : str, default 'auto'
        A kind of model from ``p300lit list``, or 'package.module:Class'.
    params : mapping, optional
        Model and training parameters; see docs/models.md. A grid search names one as ``params__frames``.
    preprocess : mapping, optional
        Values for `ica`, `scale` and `whiten`, which override the model's defaults.
    sfreq : float, optional
        The sampling rate of arrays in Hz. Without it, an epoch is taken to last a second.
    tmin : float, optional
        The time of an array's first sample, in seconds from the flash. Without it, epochs are taken to start at 0.
    channels : sequence of str, optional
        The names of an array's channels, which models that draw the scalp need. `mne.Epochs` bring their own
        `sfreq`, `tmin` and `channels`. After `fit`, their channels are matched by name, and another rate or other
        times are refused.
    seed : int, default 0
        Decides the first weights and all else that is random in training.

    Attributes
    ----------
    classes_ : ndarray, shape (2,)
        The two classes, sorted. The later one is the target, as 1 or 'Target' is.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> from sklearn.model_selection import cross_val_score
    >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
    >>> classifier = p300lit.Classifier("shrinkage-lda", sfreq=epochs.geometry.sfreq)
    >>> aucs = cross_val_score(classifier, epochs.X, epochs.y, cv=3, scoring="roc_auc")
    >>> bool(aucs.mean() > 0.6)
    True
    """

    def __init__(
        self,
        kind: str = "auto",
        params: Mapping[str, Any] | None = None,
        *,
        preprocess: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
        channels: Sequence[str] | None = None,
        seed: int = 0,
    ) -> None:
        self.kind, self.params, self.preprocess = kind, params, preprocess
        self.sfreq, self.tmin, self.channels, self.seed = sfreq, tmin, channels, seed

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.classifier_tags.multi_class = False
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Not public. scikit-learn describes it."""
        found = super().get_params(deep=False)
        for section in _SECTIONS if deep else ():
            if isinstance(found[section], Mapping):
                found |= {f"{section}__{name}": value for name, value in found[section].items()}
        return found

    def set_params(self, **params: Any) -> Self:
        """Not public. scikit-learn describes it."""
        nested = {key: value for key, value in params.items() if key.startswith(tuple(f"{s}__" for s in _SECTIONS))}
        super().set_params(**{key: value for key, value in params.items() if key not in nested})
        for key, value in nested.items():
            section, _, name = key.partition("__")
            setattr(self, section, {**(getattr(self, section) or {}), name: value})
        return self

    def fit(self, X: Any, y: Any) -> Self:
        """Train the model.

        Parameters
        ----------
        X : ndarray of shape (n_epochs, n_channels, n_times), or mne.Epochs
            Filtered epochs. Arrays are in µV; of `mne.Epochs`, the EEG channels are taken and converted.
        y : array-like, shape (n_epochs,)
            Labels of two classes. The one that sorts later is the target.

        Returns
        -------
        Classifier
            This classifier, trained.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
        >>> classifier = p300lit.Classifier("shrinkage-lda", sfreq=80).fit(epochs.X[:60], epochs.y[:60])
        >>> classifier.classes_.tolist()
        [0, 1]
        """
        pieces = mne_epochs_in(X)
        if pieces:
            geometry = self._geometry_of_mne(pieces[0])
            X = _checked(as_array(pieces, geometry))
        else:
            X = _checked(X)
            geometry = self._geometry_of_array(X)
        self.has_names_ = bool(pieces) or self.channels is not None
        self.classes_, label = np.unique(_checked_labels(y, len(X)), return_inverse=True)
        self.n_features_in_ = X.shape[1]
        usual = {key: value for key, value in defaults_of(self.kind).preprocess.items() if key in Steps.model_fields}
        with under("preprocess"):
            steps = validate(Steps, usual | dict(self.preprocess or {}))
        with under("params"):
            spec = ModelSpec.resolve(self.kind, as_parameter(dict(self.params or {})), steps)
        warn_of_slow_precision(spec.cpu_precisions)
        self.model_ = train_alone(spec, Epochs.from_arrays(X, label, geometry), np.arange(len(X)), self.seed)
        return self

    def _geometry_of_array(self, X: np.ndarray) -> Geometry:
        if self.channels is None:
            names = [f"ch{i + 1}" for i in range(X.shape[1])]
        else:
            names = list(self.channels)
        if len(names) != X.shape[1]:
            raise ValueError(f"The epochs have {X.shape[1]} channels, but {len(names)} are named.")
        if self.sfreq is None:
            log.warning("Without `sfreq`, an epoch is taken to last a second.")
        if self.tmin is None:
            log.warning("Without `tmin`, the epochs are taken to start at the flash.")
        return Geometry(tuple(names), X.shape[2], float(self.sfreq or X.shape[2]), float(self.tmin or 0))

    def _geometry_of_mne(self, epochs: mne.BaseEpochs) -> Geometry:
        """`channels` picks among theirs. A rate or a start that is stated must be theirs."""
        geometry = geometry_of(epochs)
        if self.sfreq is not None:
            check_rate(geometry.sfreq, self.sfreq, "sfreq is")
        if self.tmin is not None and abs(self.tmin - geometry.tmin) > 0.51 / geometry.sfreq:
            raise WrongInput(f"The epochs start at {geometry.tmin:g} s, but tmin is {self.tmin:g}.")
        if self.channels is None:
            return geometry
        return replace(geometry, channels=tuple(self.channels))

    def _as_in_fit(self, pieces: list[mne.BaseEpochs]) -> np.ndarray:
        geometry = self.model_.geometry
        if self.has_names_:
            return as_array(pieces, geometry)
        log.warning("The classifier was fitted on arrays without `channels`, so channels are taken in their order.")
        given = geometry_of(pieces[0])
        tmin = given.tmin if self.tmin is None else self.tmin
        return as_array(pieces, Geometry(given.channels, geometry.n_times, self.sfreq or given.sfreq, tmin))

    def decision_function(self, X: Any) -> np.ndarray:
        """Score epochs.

        Parameters
        ----------
        X : ndarray of shape (n_epochs, n_channels, n_times), or mne.Epochs
            Filtered epochs, with the channels and times of those in `fit`.

        Returns
        -------
        ndarray, shape (n_epochs,)
            The scores. One above 0 counts as a target.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
        >>> classifier = p300lit.Classifier("shrinkage-lda", sfreq=80).fit(epochs.X[:60], epochs.y[:60])
        >>> classifier.decision_function(epochs.X[60:]).shape
        (30,)
        """
        check_is_fitted(self)
        pieces, geometry = mne_epochs_in(X), self.model_.geometry
        X = _checked(self._as_in_fit(pieces) if pieces else X)
        if X.shape[1:] != (shape := (len(geometry.channels), geometry.n_times)):
            raise ValueError(f"Expected epochs of the shape {shape}, not {X.shape[1:]}.")
        return self.model_.score_rows(Epochs.from_arrays(X, np.full(len(X), -1), geometry), np.arange(len(X)))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The logistic function of the scores. Unlike a `Decoder`'s probabilities, these are not calibrated.

        Parameters
        ----------
        X : ndarray of shape (n_epochs, n_channels, n_times), or mne.Epochs
            Filtered epochs, with the channels and times of those in `fit`.

        Returns
        -------
        ndarray, shape (n_epochs, 2)
            The probability of each class, in the order of `classes_`.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
        >>> classifier = p300lit.Classifier("shrinkage-lda", sfreq=80).fit(epochs.X[:60], epochs.y[:60])
        >>> classifier.predict_proba(epochs.X[60:]).shape
        (30, 2)
        """
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> np.ndarray:
        """Classify epochs.

        Parameters
        ----------
        X : ndarray of shape (n_epochs, n_channels, n_times), or mne.Epochs
            Filtered epochs, with the channels and times of those in `fit`.

        Returns
        -------
        ndarray, shape (n_epochs,)
            The target class where the score is above 0, and the other class elsewhere.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
        >>> classifier = p300lit.Classifier("shrinkage-lda", sfreq=80).fit(epochs.X[:60], epochs.y[:60])
        >>> classifier.predict(epochs.X[60:]).shape
        (30,)
        """
        is_target = self.decision_function(X) > 0
        return self.classes_[is_target.astype(int)]
