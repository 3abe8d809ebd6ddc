"""Networks that earlier releases tested from their last weights alone, without Lightning's hooks or a check."""

import dis
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from p300lit.errors import listing

if TYPE_CHECKING:
    from p300lit.models.spec import ModelSpec

_HARMLESS_CALLBACKS = ("EarlyStopping", "LearningRateMonitor")
_PASSED_OVER = ("batch_transfer", "transfer_batch", "_checkpoint", "predict", "setup", "configure_model", "callbacks")
_SQUASHING = {"sigmoid", "softmax", "Sigmoid", "Softmax"}


def was_tested_otherwise(spec: "ModelSpec") -> bool:
    """Whether an earlier release may have stored wrong scores for the model, so that it needs fits of other keys."""
    from p300lit.models import model_class  # reading a workspace needs none of these
    from p300lit.models.custom.lightning import overridden_hooks
    from p300lit.models.kinds import overrides_hooks

    if any(map(was_tested_otherwise, spec.members)):
        return True
    if not spec.members and _may_change_weights(spec.trainer.get("callbacks", []), spec.trainer.get("max_steps")):
        return True
    if not overrides_hooks(spec.kind):
        return False
    cls = model_class(spec.kind)
    hooks = overridden_hooks(cls)
    if any(part in hook for hook in hooks for part in _PASSED_OVER):
        return True
    return any(_assigns_attributes(getattr(cls, hook)) for hook in hooks) or _may_give_probabilities(cls)


def _may_change_weights(callbacks: list[Any], max_steps: int | None) -> bool:
    return bool(max_steps) or not all(entry["class_path"].endswith(_HARMLESS_CALLBACKS) for entry in callbacks)


def _assigns_attributes(method: Any) -> bool:
    method = inspect.unwrap(method)
    return inspect.isfunction(method) and any(step.opname == "STORE_ATTR" for step in dis.get_instructions(method))


def _may_give_probabilities(cls: type) -> bool:
    """Whether a squashing function is named anywhere but in the steps, which may well use one for their metrics."""
    functions = [member for base in cls.__mro__ for member in vars(base).values() if inspect.isfunction(member)]
    builders = [function for function in functions if not function.__name__.endswith("_step")]
    return any(_SQUASHING & set(function.__code__.co_names) for function in builders)


def unchecked_note(facts: Mapping[str, Any]) -> str | None:
    """A warning for a study's stored results. It goes by the models' definitions, and imports none of them."""
    if facts.get("checks_fits") or not facts.get("uses_own_steps"):  # the first have a warning of their own
        return None
    doubtful = [model for model in facts["models"] if _is_doubtful(_definition_of(model, facts))]
    if not doubtful:
        return None
    return (
        f"The scores of {listing(doubtful)} may be wrong. An earlier release tested the last epoch's weights, whatever "
        "ModelCheckpoint or an average had chosen, and without the hooks for batches and checkpoints or the state in "
        "plain attributes. Run the study again: a model that this may concern is trained anew, as a new revision."
    )


def _definition_of(model: str, facts: Mapping[str, Any]) -> Mapping[str, Any]:
    return next(one["definition"] for one in facts["history"][model] if one["signature"] == facts["models"][model])


def _is_doubtful(definition: Mapping[str, Any]) -> bool:
    max_steps = definition.get("trainer.max_steps") or definition.get("search.trainer.max_steps")
    return "own_steps" in definition or _may_change_weights(definition.get("trainer.callbacks", []), max_steps)
