"""A trained model with its fitted preprocessing: scoring, and its form as plain data and arrays."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from p300lit.data.epoching.epochs import Epochs, Geometry
from p300lit.data.settings import Steps
from p300lit.errors import UserError, listing
from p300lit.files import Arrays, nest, unnest
from p300lit.migrations import former_names
from p300lit.models import is_users, model_class
from p300lit.models.custom.code import code_of
from p300lit.models.custom.names import is_local, named
from p300lit.models.custom.object_kinds import as_kind
from p300lit.models.estimator import Estimator, take_learnt
from p300lit.models.kinds import is_network, overrides_hooks
from p300lit.models.spec import ModelSpec
from p300lit.training.autologging import without_autologging
from p300lit.training.examples.sampling import averaged, chunks, has_repetitions
from p300lit.training.examples.scaler import Scaler
from p300lit.training.hooks import Curve
from p300lit.training.threads import reproducibly

if TYPE_CHECKING:
    from torch import Tensor

    from p300lit.models.network import Network

log = logging.getLogger(__name__)


@dataclass
class TrainedEnsemble:
    """An ensemble's members. Its score is their weighted sum plus `intercept`."""

    members: Sequence["Trained"]
    coef: np.ndarray
    intercept: float


@dataclass
class Trained:
    spec: ModelSpec
    geometry: Geometry
    scaler: Scaler
    core: "Network | Estimator | TrainedEnsemble"
    curve: Curve = field(default_factory=list)
    trained_by: str = ""  # lightning, accelerator or estimator, for a model that was just trained
    gave_way: str = ""  # why the accelerator did not work, if it was to be used
    checkpoint: dict[str, Any] | None = None  # Lightning's, of a network that is more than its tensors

    def with_network(self, network: "Network", checkpoint: dict[str, Any]) -> Self:
        """With a network that was restored from this checkpoint."""
        has_tensors_alone = all(hasattr(part, "dtype") for part in checkpoint["state_dict"].values())
        is_plain = has_tensors_alone and not overrides_hooks(self.spec.kind)
        return replace(self, core=network, checkpoint=None if is_plain else checkpoint)

    def whole_checkpoint(self) -> dict[str, Any]:
        """What gives a newly built network the state of this one."""
        from p300lit.training.lightning.restoring import lightning_module  # loads torch

        return self.checkpoint or {"state_dict": lightning_module(cast("Network", self.core)).state_dict()}

    def network_scores(self, x: "Tensor") -> "Tensor":
        """A network's log-odds for scaled epochs."""
        from p300lit.training.lightning.restoring import predict  # loads torch

        network = cast("Network", self.core)
        return predict(network, x) if self.checkpoint else network.score(x)

    def score_rows(self, epochs: Epochs, rows: np.ndarray) -> np.ndarray:
        """Log-odds for these rows. Where rounds are averaged, a flash gets the score of its average."""
        if not len(rows):
            return np.zeros(0)
        steps = self.spec.steps
        if steps.average == 1:
            return self._score_each(epochs, rows)
        if not has_repetitions(epochs.events.iloc[rows]):
            log.warning(
                f"The model has preprocess.average: {steps.average}, but no stimulus is repeated in these data, so "
                "each flash is scored by itself."
            )
        if steps.average_last:
            means, (spread,) = self.scaler.then_average(epochs, [rows])
            model = replace(self, scaler=Scaler(Steps(), len(self.geometry.channels)))
        else:
            (means, (spread,)), model = averaged(epochs, [rows], steps.average), self
        return model._score_each(means, np.arange(len(means)))[spread]

    def _score_each(self, epochs: Epochs, rows: np.ndarray) -> np.ndarray:
        subject = epochs.events["subject"].to_numpy()
        return np.concatenate([self.score(epochs.X[some], subject[some]) for some in chunks(rows, epochs)])

    def score(self, X: Any, subjects: np.ndarray | None = None) -> np.ndarray:
        """Log-odds for epochs (n, channels, times), given as an array or a tensor."""
        sets: np.ndarray | int
        if self.scaler.subjects and subjects is not None:
            sets = self.scaler.sets_of(subjects)
        else:
            sets = 0
        if isinstance(self.core, Estimator):
            with without_autologging():  # estimating a covariance is a fit to scikit-learn
                return np.asarray(self.core.decision_function(self.scaler(np.asarray(X, np.float32), sets)), float)
        if isinstance(self.core, TrainedEnsemble):
            x = self.scaler(np.asarray(X, np.float32), sets)
            return self.core.coef @ [member.score(x, subjects) for member in self.core.members] + self.core.intercept
        import torch

        with torch.no_grad():
            return self.network_scores(self.scaler(torch.as_tensor(X, dtype=torch.float32), sets)).double().numpy()

    @property
    def parts(self) -> list["Trained"]:
        """The model itself, and the members of an ensemble."""
        members = self.core.members if isinstance(self.core, TrainedEnsemble) else []
        return [self, *(part for member in members for part in member.parts)]

    @property
    def subjects(self) -> list[str]:
        """Those whom the model, or a member of it, scales by statistics of their own."""
        return list(dict.fromkeys(name for part in self.parts for name in part.scaler.subjects))

    def scaled_as(self, subject: str | None) -> Self:
        """The model that takes everyone for this subject, or with None for someone new."""
        core = self.core
        if isinstance(core, TrainedEnsemble):
            core = replace(core, members=[member.scaled_as(subject) for member in core.members])
        return replace(self, scaler=self.scaler.scaled_as(subject), core=core)

    @property
    def n_parameters(self) -> int:
        if isinstance(self.core, Estimator):
            return sum(array.size for array in _learnt(self.core).values())
        if isinstance(self.core, TrainedEnsemble):
            return sum(member.n_parameters for member in self.core.members)
        return sum(weight.numel() for weight in self.core.parameters())

    def dump(self) -> tuple[dict[str, Any], Arrays]:
        # Scoring needs no Trainer, and a file that named callbacks would have them imported for fine-tuning.
        spec = replace(_portable(self.spec, self.core), trainer={})
        header: dict[str, Any] = {"model": spec.plain(), "geometry": asdict(self.geometry)}
        header["subjects"] = self.scaler.subjects
        if not self.scaler.is_fitted:
            header["lacks_scaling"] = True
        if isinstance(self.core, Estimator):
            core = _learnt(self.core) | (_dump_foreign(self.core) if is_users(self.spec.kind) else {})
        elif self.checkpoint:
            from p300lit.training.lightning.checkpoints import dump_checkpoint  # loads torch

            header["checkpoint"], core = dump_checkpoint(self.checkpoint)
        elif not isinstance(self.core, TrainedEnsemble):
            core = {name: tensor.detach().cpu().numpy() for name, tensor in self.core.state_dict().items()}
        else:
            core, header["members"] = {"coef": self.core.coef, "intercept": np.array(self.core.intercept)}, []
            for i, member in enumerate(self.core.members):
                member_header, arrays = member.dump()
                header["members"].append(member_header)
                core |= nest(str(i), arrays)
        return header, nest("scaler", self.scaler.arrays()) | nest("core", core)

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        spec, stored = ModelSpec.from_plain(header["model"]), unnest("core", arrays)
        geometry = Geometry(**header["geometry"] | {"channels": tuple(header["geometry"]["channels"])})
        scaler = Scaler.of_arrays(spec.steps, header["subjects"], unnest("scaler", arrays))
        scaler.is_fitted = not header.get("lacks_scaling")
        if "members" in header:
            members = [cls.restore(of_member, unnest(str(i), stored)) for i, of_member in enumerate(header["members"])]
            return cls(spec, geometry, scaler, TrainedEnsemble(members, stored["coef"], float(stored["intercept"])))
        model_class(spec.kind)  # loads torch if the model needs it, so that the caller's random state is kept
        if "checkpoint" in header:
            from p300lit.training.lightning.checkpoints import restore_checkpoint  # loads torch

            return cls.of_checkpoint(spec, geometry, scaler, restore_checkpoint(header["checkpoint"], stored))
        with reproducibly(spec):
            core = spec.build(geometry)
        if isinstance(core, Estimator):
            take_learnt(core, stored)
            if "skops" in stored:
                from p300lit.models.custom.stored_estimators import load_estimator

                cast(Any, core).estimator = load_estimator(stored["skops"], spec.codes)
        else:
            import torch

            core.eval().load_state_dict({name: torch.tensor(array) for name, array in stored.items()})
        return cls(spec, geometry, scaler, core)

    @classmethod
    def of_checkpoint(cls, spec: ModelSpec, geometry: Geometry, scaler: Scaler, checkpoint: dict[str, Any]) -> Self:
        from p300lit.training.lightning.restoring import restore_for_scoring  # loads torch

        with reproducibly(spec):
            network = restore_for_scoring(cast("Network", spec.build(geometry)), checkpoint)
        return cls(spec, geometry, scaler, network).with_network(network, checkpoint)


def changed_kinds(spec: ModelSpec) -> list[str]:
    """The users' classes in a trained model whose code is no longer what it was trained with."""
    named_codes = {kind: code for kind, code in spec.codes.items() if code}
    return [kind for kind, code in named_codes.items() if code != code_of(kind) and code not in former_names(kind)]


def restore(header: Mapping[str, Any], arrays: Arrays) -> Trained:
    try:
        return Trained.restore(header, arrays)
    except Exception as error:
        changed = changed_kinds(ModelSpec.from_plain(header["model"]))
        if not changed:
            raise
        raise UserError(
            f"The code of {listing(changed)} has changed since the model was trained, and no longer takes its "
            "stored weights. Bring back that code, or train again."
        ) from error


def _learnt(estimator: Estimator) -> Arrays:
    return {name: np.asarray(value) for name, value in vars(estimator).items() if name.endswith("_")}


def _dump_foreign(estimator: Estimator) -> Arrays:
    from p300lit.models.custom.stored_estimators import dump_estimator
    from p300lit.models.custom.wrappers import ForeignEstimator

    if not isinstance(estimator, ForeignEstimator):
        return {}
    return {"skops": dump_estimator(estimator.estimator)}


def _portable(spec: ModelSpec, core: Any) -> ModelSpec:
    """An estimator that a lambda or a script's function has built is stored as itself, for other programs to open."""
    is_of_this_program = is_local(spec.kind) or spec.kind.startswith("__main__:")
    if not is_of_this_program or is_network(spec.kind) or isinstance(named(spec.kind), type):
        return spec
    with suppress(UserError):
        kind, params = as_kind(core.estimator)
        return ModelSpec.resolve(kind, params | {"balance": spec.params["balance"]}, spec.steps)
    return spec
