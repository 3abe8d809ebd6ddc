"""The decoder and its file."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from p300lit import __version__
from p300lit.data.settings import Epoching
from p300lit.decoder.adaptive_model import known_statistics
from p300lit.decoder.file import kinds_in, read_decoder
from p300lit.decoder.inputs import input_facts
from p300lit.decoder.label_check import LabelCheck
from p300lit.decoder.member import Member, channels_of, share_input
from p300lit.decoder.origin import Origin
from p300lit.decoder.recordings import NewRecordings
from p300lit.decoder.scope import Scope, people_of, scaled_people, warn_of_single_epochs
from p300lit.decoder.session import Session
from p300lit.errors import UserError, counted, listing
from p300lit.files import nest, unnest, write_bundle
from p300lit.models import is_users
from p300lit.scoring.calibration import Calibration
from p300lit.training.trained import Trained, changed_kinds, restore

if TYPE_CHECKING:  # these load torch, which a classical decoder does not need
    from torch import nn

    from p300lit.training.datamodule import EpochsDataModule

log = logging.getLogger(__name__)
PREDICTION_COLUMNS = ["file", "onset", "stimulus", "score", "probability", "label"]


@dataclass(repr=False, eq=False)
class Decoder:
    """A trained model with its preprocessing, which scores the flashes of new recordings.

    Get one from `p300lit.train`, `p300lit.winner` or `Decoder.load`. The constructor and its fields are not
    public. A score is higher the more a flash looks like a target, and `probability` calibrates it.

    Examples
    --------
    Trained on one simulated run, and applied to the next:

    >>> import p300lit
    >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
    >>> flashes = decoder.predict([], source="simulated", subjects=1, runs=[2], flashes=90)
    >>> means = flashes.groupby("label")["score"].mean()
    >>> bool(means[1] > means[0])
    True
    """

    model: Trained
    epoching: Epoching
    calibration: Calibration
    origin: Origin
    others: Sequence[tuple[Trained, Epoching]] = ()  # whose scores are averaged with the model's
    scope: Scope | None = None  # None where it is not known for whom the estimate holds

    def __repr__(self) -> str:
        estimate = f", estimated AUC {self.origin.estimate['auc']:.3f}" if "auc" in self.origin.estimate else ""
        return f"<Decoder: {self.model.spec.kind} on {counted(len(self.channels), 'channel')}{estimate}>"

    @property
    def channels(self) -> list[str]:
        """The names of the channels that the decoder needs, as a list in the order of an epoch's rows.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> decoder.channels[:3]
        ['Fp1', 'Fz', 'C3']
        """
        return channels_of(self._members)

    @property
    def times(self) -> np.ndarray:
        """The seconds after the flash at which `score` expects its samples, as an array of shape (n_times,).

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> decoder.times[:3].tolist()
        [0.0, 0.0125, 0.025]
        """
        return self.model.geometry.times

    @property
    def estimate(self) -> dict[str, Any]:
        """A dictionary of metrics, such as `auc`, on flashes that the model was not trained on.

        They come from cross-validation after `p300lit.train`, and from its split's test set for a study's winner.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> decoder.estimate["folds"], decoder.estimate["auc"] > 0.6
        (4, True)
        """
        return dict(self.origin.estimate)

    @property
    def _members(self) -> list[Member]:
        pairs = zip_longest([(self.model, self.epoching), *self.others], self.origin.statistics)
        return [Member(model, epoching, self.origin, stored) for (model, epoching), stored in pairs]

    def facts(self) -> dict[str, Any]:
        """Not public. All but the model, as plain data."""
        if self.others:
            others = {"other_cuts": [epoching.plain() for _, epoching in self.others]}
        else:
            others = {}
        always = {"cut": self.epoching.plain(), "calibration": asdict(self.calibration), **self.origin.plain()}
        return always | others | ({"scope": asdict(self.scope)} if self.scope else {})

    @classmethod
    def assemble(cls, models: Sequence[Trained], facts: Mapping[str, Any]) -> Self:
        """Not public. The decoder of its models and its `facts`."""
        changed = sorted({kind for model in models for kind in changed_kinds(model.spec)})
        if changed:
            log.warning(
                f"The code of {listing(changed)}, or the version of Python or of a library that it uses, has changed "
                "since this decoder was trained. Its scores may differ, and its estimate may not hold."
            )
        others = [(model, Epoching(**cut)) for model, cut in zip(models[1:], facts.get("other_cuts", []), strict=True)]
        calibration, origin = Calibration(**facts["calibration"]), Origin.from_plain(facts)
        scope = Scope(**facts["scope"]) if "scope" in facts else None
        return cls(models[0], Epoching(**facts["cut"]), calibration, origin, others, scope)

    @cached_property
    def _plain_session(self) -> Session:
        """It is kept, so that a warning comes once and not for every flash."""
        warn_of_single_epochs(self._members, self.scope)
        return Session(self._members, adapt=False)

    def _new_recordings(self, recordings: Any, options: Mapping[str, Any], adapt: bool | None) -> NewRecordings:
        if adapt is None:
            adapt = bool(self.scope and self.scope.adapts)
        people = None if adapt else people_of(self._members, self.scope, self.origin.seen)
        tested = self.scope.recordings if self.scope else []
        known = {content for content, _ in (*self.origin.seen, *tested)}
        return NewRecordings(self._members, self.origin, recordings, options, adapt, people, known)

    @classmethod
    def from_network(cls, network: "nn.Module", data: "EpochsDataModule") -> Self:
        """The decoder of a network that you trained with Lightning.

        Probabilities are calibrated on the validation rows. `estimate` comes from the test rows, or else from those.

        Parameters
        ----------
        network : NetworkModule, or a module of your own
            Its weights are copied. Your own class must be importable, and keep its constructor's arguments in
            ``hparams`` or in attributes of the same names.
        data : EpochsDataModule
            The one that it was last trained with, on epochs from `read`. It gives the filters and the scaling.

        Returns
        -------
        Decoder

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> network = p300lit.NetworkModule("eegnet", epochs, {"filters": 4})
        >>> import pytorch_lightning as pl
        >>> data = p300lit.EpochsDataModule.split(epochs)
        >>> pl.Trainer(max_epochs=1, barebones=True).fit(network, data)
        >>> p300lit.Decoder.from_network(network, data).channels[:2]
        ['Fp1', 'Fz']
        """
        from p300lit.decoder.from_network import decoder_parts

        return cls(*decoder_parts(network, data))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the decoder as one file of arrays and JSON.

        Parameters
        ----------
        path : str or path
            The file to write or replace, by convention with the suffix .p300.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> decoder.save("demo.p300")
        """
        header, arrays = self.model.dump()
        for i, (model, _) in enumerate(self.others):
            member_header, member_arrays = model.dump()
            header["others"], arrays = (
                [*header.get("others", []), member_header],
                arrays | nest(f"other{i}", member_arrays),
            )
        version = {"decoder_format": self._lowest_format(), "p300lit": __version__}
        write_bundle(Path(path), version | self.facts() | header, arrays)

    def _lowest_format(self) -> int:
        parts = [part for member in self._members for part in member.model.parts]
        if self.origin.headsets or any(part.checkpoint or part.scaler.repairs for part in parts):
            return 4
        if self.scope and (self.scope.adapts or scaled_people(self._members, self.scope)):
            return 3
        return 2 if self.others else 1

    @classmethod
    def load(cls, path: str | PathLike[str], *, trust: bool = False) -> Self:
        """Open a decoder's file.

        Parameters
        ----------
        path : str or path
            A file from `save` or ``p300lit train``.
        trust : bool, default False
            Whether a model that is a user's own class may be imported, which runs its code.

        Returns
        -------
        Decoder
            A decoder that gives the same scores as the saved one.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> decoder.save("demo.p300")
        >>> p300lit.Decoder.load("demo.p300").estimate == decoder.estimate
        True
        """
        header, arrays = read_decoder(path)
        foreign = [kind for kind in kinds_in(header) if is_users(kind)]
        if foreign and not trust:
            raise UserError(f"{path}: opening it imports {listing(foreign)}. If you trust the file, add --trust.")
        others = (
            restore(of_member, unnest(f"other{i}", arrays)) for i, of_member in enumerate(header.get("others", []))
        )
        return cls.assemble([restore(header, arrays), *others], header)

    def score(self, epoch: Any) -> Any:
        """Score epochs that are already filtered and cut as in training. The decoder scales them itself.

        A decoder that averages trials with different filters or electrodes has no such input, and needs `score_raw`.

        Parameters
        ----------
        epoch : ndarray of shape (n_channels, n_times) or (n_epochs, n_channels, n_times), or mne.Epochs
            Samples of `channels` at `times`, in µV if the training data's unit was known. Of `mne.Epochs`, the
            channels are matched by name, the rate and the times are checked, and volts are converted.

        Returns
        -------
        float, or ndarray of shape (n_epochs,)
            The score of the one epoch, or of each.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=[2], flashes=90)
        >>> decoder.score(epochs.X[:5]).shape
        (5,)
        """
        return self._plain_session.score(epoch)

    def score_raw(self, signal: Any, onset: int, sfreq: float, channels: list[str] | None = None) -> float:
        """Score one flash in a buffer of unfiltered signal, for online use.

        Up to a quarter of the channels may be missing, all NaN or marked as bad. They are made from the others.

        Parameters
        ----------
        signal : ndarray of shape (n_channels, n_samples), or mne.io.Raw
            The buffer, in µV if the training data's unit was known. It must cover the epoch and its baseline. The
            more signal there is around them, the closer the score comes to that of `predict`.
        onset : int
            The sample of the buffer at which the flash began, counted from 0.
        sfreq : float
            The buffer's sampling rate in Hz.
        channels : list of str, optional
            The names of the buffer's rows. By default they are those of a `Raw`, or the decoder's `channels`.

        Returns
        -------
        float
            The flash's score.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> import numpy as np
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> buffer = np.random.default_rng(0).normal(0, 10, (len(decoder.channels), 512))
        >>> type(decoder.score_raw(buffer, onset=256, sfreq=128))
        <class 'float'>
        """
        return self._plain_session.score_raw(signal, onset, sfreq, channels)

    def session(self) -> Session:
        """Start to follow one person's session online, as `predict` does with `adapt`.

        Returns
        -------
        Session
            Its `score` and `score_raw` are like the decoder's, and also learn from each flash, without labels.
            `far_channels` names the channels that are far from their size in training. The decoder stays as it is.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> session, new = decoder.session(), {"source": "simulated", "subjects": 1, "runs": [2], "flashes": 90}
        >>> online = [session.score(epoch) for epoch in p300lit.read([], **new).X]
        >>> bool(abs(decoder.predict([], adapt=True, **new)["score"] - online).max() < 1e-4)
        True
        """
        return Session(self._members, adapt=True)

    def probability(self, score: Any) -> Any:
        """The probability that a flash with this score is a target.

        Parameters
        ----------
        score : float or ndarray
            Scores of this decoder.

        Returns
        -------
        float or ndarray
            Probabilities in the shape of `score`. They hold where targets are as frequent as in the training data.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> bool(0 < decoder.probability(-2.0) < decoder.probability(2.0) < 1)
        True
        """
        return self.calibration.probability(score)

    def predict(self, recordings: Any, *, adapt: bool | None = None, **options: Any) -> pd.DataFrame:
        """Score every flash of recordings, which need no labels.

        Where they have some, the AUC is logged beside the `estimate`, with a warning and its likely cause if it is far
        below.

        Parameters
        ----------
        recordings : path, MNE object, tuple, list or mapping
            As for `p300lit.read`. Channels are matched by name, and the rate is converted.
        adapt : bool, optional
            Follow each session by its own earlier flashes, without labels. Its recordings count in their order. By
            default, only the decoder of a study's model with ``adapt: true`` does.
        **options
            Keys of a study's `data`, as for `p300lit.read`.

        Returns
        -------
        pandas.DataFrame
            A row for each flash, with `file`, `onset` (seconds), `stimulus`, `score`, `probability`, `label` (-1 if
            unknown) and `dropped`. A flash that gives no epoch, such as one at the very end, has the score NaN and a
            reason in `dropped`.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> decoder = p300lit.train([], model="shrinkage-lda", source="simulated", subjects=1, runs=1, flashes=90)
        >>> decoder.predict([], source="simulated", subjects=1, runs=[2], flashes=90).shape
        (90, 7)
        """
        new, check = self._new_recordings(recordings, options, adapt), LabelCheck(self.origin.estimate.get("auc"))
        tables = []
        for events, recording in new.scored():
            tables.append(events)
            check.add(events, recording)
        check.report(new.rescore)
        table = pd.concat(tables, ignore_index=True)
        table["probability"] = self.probability(table["score"])
        return table[[*PREDICTION_COLUMNS, "dropped"]]

    def spell(
        self,
        recordings: Any,
        repetitions: int | None = None,
        *,
        adapt: bool | None = None,
        abstain: bool = False,
        language: str | PathLike[str] | None = None,
        **options: Any,
    ) -> str:
        """The text that speller recordings spell.

        Parameters
        ----------
        recordings : path, MNE object, tuple, list or mapping
            As for `p300lit.read`.
        repetitions : int, optional
            Use only this many of each character's repetitions, from the first. By default all are used.
        adapt : bool, optional
            As for `predict`.
        abstain : bool, default False
            Give '·' where no symbol seems attended. Flashes that the option `idle` names, or else those called
            ``Idle/<code>``, are spelled too, and false and missed selections are logged.
        language : str or path, optional
            A UTF-8 text. Symbols that often follow the ones decoded so far in it need less evidence.
        **options
            Keys of a study's `data`. `speller` gives the matrix and the codes where the files do not.

        Returns
        -------
        str
            The text, with a space between recordings.

        Examples
        --------
        On a simulated speller, whose text is random:

        >>> import p300lit
        >>> speller = {"source": "simulated", "paradigm": "speller", "amplitude": 30, "subjects": 1}
        >>> decoder = p300lit.train([], model="shrinkage-lda", runs=1, **speller)
        >>> decoder.spell([], runs=[2], **speller)
        'T6KK'
        """
        new = self._new_recordings(recordings, options, adapt)
        return new.text(repetitions, self.calibration.rule, abstain, language)

    def export(self, path: str | PathLike[str]) -> Path:
        """Write the model as ONNX, which needs the extra `onnx`, or a network as a Lightning checkpoint.

        The graph takes filtered `epochs` of shape (n_epochs, n_channels, n_times) in float32, and gives `score` and
        `probability` of shape (n_epochs,). Its metadata say how to filter and cut them. It does not adapt. A
        scikit-learn estimator of your own, and an average of trials that filter differently, cannot be exported.

        Parameters
        ----------
        path : str or path
            The file to write. With the suffix .ckpt, `NetworkModule.load_from_checkpoint` opens it. Otherwise it is
            ONNX, and is written only if onnxruntime gives the decoder's own scores.

        Returns
        -------
        pathlib.Path
            The file.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> data = {"source": "simulated", "subjects": 1, "runs": 1, "flashes": 90}
        >>> decoder = p300lit.train([], model="oclnn", params={"max_epochs": 1}, **data)
        >>> decoder.export("demo.onnx").name
        'demo.onnx'
        """
        if Path(path).suffix == ".ckpt":
            from p300lit.decoder.ckpt import export_ckpt

            if self.others:
                raise UserError("A .ckpt holds one network, and this decoder averages several. Use sweep.keep: 1.")
            return export_ckpt(self.model, self.epoching, self.origin, Path(path))
        from p300lit.decoder.export import export_onnx

        members = self._members
        if not share_input(members):
            raise UserError(
                "This decoder averages trials with different filters or electrodes, so it has no one input to export. "
                "Run the study with sweep.keep: 1."
            )
        warn_of_single_epochs(members, self.scope)
        models = [member.model for member in members]
        training = known_statistics(self.model, members[0].statistics)
        facts = input_facts(members[0], self.origin.in_microvolts)
        return export_onnx(models, self.calibration, Path(path), training, facts)
