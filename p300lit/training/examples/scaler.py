"""The preprocessing that is learnt from a fit's training rows: repair, ICA, scaling and whitening.

It is learnt with torch. Arrays are scaled without it, so a classical decoder need not wait for torch to load.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.settings import Steps
from p300lit.files import Arrays, nest, unnest
from p300lit.training.examples.repair import Repair
from p300lit.training.examples.sampling import averaged, chunks

if TYPE_CHECKING:
    from torch import Tensor

CLIP = 5.0  # robust standard deviations
RIDGE = 0.01  # of the total power; weak directions hold mostly electrode noise, which differs between sessions
_ARRAYS = ("clean", "centre", "spread", "white")
_MOST_VALUES = 4_000_000  # statistics come from an even sample of the epochs


class Scaler:
    """Holds one set of statistics for all training rows and, when whitening, one for each of `subjects`."""

    def __init__(self, steps: Steps, n_chans: int, subjects: Sequence[str] = ()) -> None:
        self.steps, self.subjects = steps, list(subjects)
        self.is_fitted = True  # false beside weights that came without their scaling
        sets = 1 + len(subjects)
        self.clean = np.eye(n_chans, dtype=np.float32)
        self.centre, self.spread = np.zeros((sets, n_chans, 1), np.float32), np.ones((sets, n_chans, 1), np.float32)
        self.white = np.tile(self.clean, (sets, 1, 1))
        self.repairs: list[Repair] = []  # one for each set, with `steps.repair`

    def arrays(self) -> Arrays:
        """All that it has learnt."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for index, repair in enumerate(self.repairs):
            arrays |= nest(f"repair{index}", repair.arrays())
        return arrays

    @classmethod
    def of_arrays(cls, steps: Steps, subjects: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        scaler = cls(steps, len(arrays["clean"]), subjects)
        for name in _ARRAYS:
            setattr(scaler, name, arrays[name])
        stored = (unnest(f"repair{index}", arrays) for index in range(1 + len(subjects)))
        scaler.repairs = [Repair(**of_set) for of_set in stored if of_set]
        return scaler

    @property
    def is_identity(self) -> bool:
        return not (self.steps.repair or self.steps.ica or self.steps.whiten or self.steps.scale != "none")

    @property
    def learns(self) -> bool:
        """Whether it needs training rows."""
        return self.steps.repair or self.steps.ica or self.steps.whiten or self.steps.scale in ("channel", "robust")

    @classmethod
    def fit(cls, steps: Steps, epochs: Epochs, rows: np.ndarray) -> Self:
        import torch

        subject = epochs.events["subject"].to_numpy()[rows]
        names = list(dict.fromkeys(subject)) if steps.whiten else []
        scaler = cls(steps, len(epochs.geometry.channels), names if len(names) > 1 else [])
        if scaler.is_identity:
            return scaler
        for index, set_rows in enumerate([rows, *(rows[subject == name] for name in scaler.subjects)]):
            set_rows = _sample(set_rows, epochs)
            X = epochs.X[set_rows].astype(np.float32)
            if steps.repair:
                scaler.repairs.append(Repair.learn(X))
            x = torch.from_numpy(scaler.repaired(X, index)[0])
            if steps.ica and index == 0:
                from p300lit.training.examples.ica import eye_cleaner

                eog = None if epochs.eog is None else epochs.eog[set_rows].ravel()
                cleaner = eye_cleaner(_by_channel(x).double().numpy(), eog, epochs.geometry.channels)
                scaler.clean = cleaner.astype(np.float32)
            scaler._learn(index, x)
        return scaler

    def repairing_like(self, epochs: Epochs, rows: np.ndarray) -> Self:
        """A scaler without subjects that scales as this one does, and repairs by these rows."""
        scaler = self.scaled_as(None)
        scaler.repairs = [Repair.learn(epochs.X[_sample(rows, epochs)].astype(np.float32))]
        return scaler

    def _learn(self, index: int, x: "Tensor") -> None:
        import torch

        if self.steps.scale in ("channel", "robust"):
            values = _by_channel(torch.from_numpy(self.clean) @ x)
            if self.steps.scale == "robust":
                centre = _medians(values)
                spread = 1.4826 * _medians((values - centre).abs())
            else:
                centre, spread = values.mean(dim=1, keepdim=True), values.std(dim=1, keepdim=True)
            self.centre[index] = centre.numpy()
            self.spread[index] = torch.where(spread > 1e-6 * spread.max(), spread, spread.max().clamp(min=1)).numpy()
        if self.steps.whiten:
            values = _by_channel(self._scaled(x, index)).double()  # `white` is still the identity
            powers, axes = torch.linalg.eigh(values @ values.T / values.shape[1])
            self.white[index] = (axes * (powers + RIDGE * powers.sum() + 1e-30).rsqrt() @ axes.T).numpy()

    def sets_of(self, subjects: np.ndarray) -> np.ndarray:
        """Which statistics serve each epoch. A subject that was not in training gets the pooled ones."""
        index = {name: i for i, name in enumerate(self.subjects, 1)}
        return np.array([index.get(name, 0) for name in subjects], int)

    def scaled_as(self, subject: str | None) -> Self:
        """A scaler that gives everyone this subject's statistics, or the pooled ones if it has none for them."""
        index = self.sets_of(np.array([subject]))
        scaler = type(self)(self.steps, len(self.clean))
        scaler.clean = self.clean
        scaler.centre, scaler.spread, scaler.white = self.centre[index], self.spread[index], self.white[index]
        scaler.repairs = self.repairs[index[0] : index[0] + 1]
        return scaler

    def repaired(self, x: Any, sets: np.ndarray | int = 0) -> tuple[Any, Any]:
        """The epochs with failing electrodes replaced, and for each (epoch, channel) 1 if it was, or else 0."""
        if not self.repairs:
            return x, np.zeros(x.shape[:2])
        if isinstance(sets, int):
            return self.repairs[sets](x)
        X = np.asarray(x)
        repaired, replaced = np.empty_like(X), np.empty(X.shape[:2])
        for index in np.unique(sets):
            repaired[sets == index], replaced[sets == index] = self.repairs[index](X[sets == index])
        return repaired if isinstance(x, np.ndarray) else x.new_tensor(repaired), replaced

    def repair_counts(self, epochs: Epochs, rows: np.ndarray) -> np.ndarray:
        """For each channel, in how many of these epochs it is replaced."""
        counts = np.zeros(len(self.clean), int)
        for some in chunks(rows, epochs) if self.repairs else ():
            sets = self.sets_of(epochs.events["subject"].to_numpy()[some])
            counts += self.repaired(epochs.X[some], sets)[1].sum(axis=0).astype(int)
        return counts

    def __call__(self, x: Any, sets: np.ndarray | int = 0) -> Any:
        """Scaled epochs, as an array for an array and as a tensor for a tensor."""
        return self._scaled(self.repaired(x, sets)[0], sets)

    def _scaled(self, x: Any, sets: np.ndarray | int) -> Any:
        library: Any = np if isinstance(x, np.ndarray) else sys.modules["torch"]
        like = np.asarray if library is np else library.from_numpy
        if self.steps.ica:
            x = like(self.clean) @ x
        if self.steps.scale == "epoch":
            x = x - x.mean(axis=2, keepdims=True)
            x = x * ((x * x).mean(axis=2, keepdims=True) + 1e-24) ** -0.5
        elif self.steps.scale != "none":
            x = (x - like(self.centre[sets])) / like(self.spread[sets])
        if self.steps.scale == "robust":
            x = CLIP * library.tanh(x / CLIP)
        return like(self.white[sets]) @ x if self.steps.whiten else x

    def apply_to(self, epochs: Epochs, rows: np.ndarray) -> "Tensor":
        import torch

        sets: np.ndarray | int
        if self.subjects:
            sets = self.sets_of(epochs.events["subject"].iloc[rows].to_numpy())
        else:
            sets = 0
        return self(torch.from_numpy(epochs.X[rows]).float(), sets)

    def then_average(self, epochs: Epochs, parts: list[np.ndarray]) -> tuple[Epochs, list[np.ndarray]]:
        """`averaged`, of flashes that have each been through the scaler."""
        return averaged(epochs, parts, self.steps.average, lambda rows: self.apply_to(epochs, rows).numpy())


def _sample(rows: np.ndarray, epochs: Epochs) -> np.ndarray:
    return rows[:: len(rows) * epochs.X[0].size // _MOST_VALUES + 1]


def _medians(values: "Tensor") -> "Tensor":
    """Each row's lower median, as a column. NumPy finds it many times as fast as torch."""
    middle = (values.shape[1] - 1) // 2
    return values.new_tensor(np.partition(values.numpy(), middle, axis=1)[:, [middle]])


def _by_channel(x: "Tensor") -> "Tensor":
    return x.transpose(0, 1).flatten(1)
