"""What trains a model: Lightning, the accelerator in its place, or an estimator's own `fit`."""

from collections.abc import Iterable

from p300lit.models import is_our_network
from p300lit.models.kinds import is_network
from p300lit.models.spec import ModelSpec

LIGHTNING, ACCELERATOR, ESTIMATOR = "lightning", "accelerator", "estimator"


def trainer_of(spec: ModelSpec, fast: bool) -> str:
    """The accelerator serves only a fit that has nothing which it would skip."""
    if spec.members:
        return joined_trainers(trainer_of(member, fast) for member in spec.members)
    if not is_network(spec.kind):
        return ESTIMATOR
    is_plain = spec.device == "cpu" and spec.recipe.precision == "float32" and not spec.trainer
    if fast and is_our_network(spec.kind) and is_plain:
        return ACCELERATOR
    return LIGHTNING


def joined_trainers(trainers: Iterable[str]) -> str:
    """For several fits or members. A fit of an earlier release does not say."""
    names = {name for joined in trainers for name in joined.split(", ")}
    return ", ".join(sorted(names - {""})) or "unknown"
