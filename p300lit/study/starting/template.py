"""A first study file for a user's recordings."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from p300lit.data.opening import announce, temporary_dataset
from p300lit.data.settings import Preprocess
from p300lit.data.uniform.channels import give_scalp_image
from p300lit.errors import UserError, listing, suggest
from p300lit.files import write_text
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import Split, make_splits
from p300lit.study.starting import recipes
from p300lit.study.starting.protocols import Suited, calibration_sizes, suited_protocol

_KEEP, _CONFIRM, _LEADERS = 3, 2, 6
_MOST_WITHOUT_FOLDS = 10  # people
_BUDGET = 120  # seconds of one core for the search of prior-lda
_NETWORK_TRIALS, _NETWORKS_KEPT = 14, 5


@dataclass(frozen=True)
class _Found:
    """What a template must know. `data` is the study's section."""

    name: str
    data: dict[str, Any]
    events: pd.DataFrame
    window: tuple[float, float]
    channels: list[str]
    has_unit: bool

    @property
    def gap(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def subjects(self) -> list[str]:
        return list(self.events.loc[self.events["dropped"] == "", "subject"].unique())

    def text(self, body: str, suited: Suited, **more: Any) -> str:
        if self.has_unit:
            reject = "# reject_uv: 100  # drops epochs above this"
        else:
            reject = "# reject_uv needs data.unit, which is unknown"
        fields = {"data": _lines(self.data), "protocol": _lines(suited.settings), "why": suited.why, "reject": reject}
        return (recipes.HEAD + body).format(name=self.name, window=list(self.window), **fields, **more)


def write_study(paths: Any, options: Mapping[str, Any], out: Path, force: bool, template: str | None = None) -> Path:
    if template is not None and template not in TEMPLATES:
        raise UserError(f"There is no template '{template}'. {suggest(template, TEMPLATES)}")
    if out.exists() and not force:
        raise UserError(f"{out} exists. Choose another name with --out, or replace it with --force.")
    with temporary_dataset(paths, options) as dataset:
        events, window = dataset.usable_events(Preprocess()), dataset.adapt(Preprocess().epoching).window
        announce(dataset, Preprocess())
    data = dataset.data.stated()
    folder = out.absolute().parent.resolve()
    for key in {"path", "events"} & set(data):
        data[key] = [_seen_from(folder, word) for word in data[key]]
    name = "".join(c for c in out.name if c.isprintable())
    found = _Found(name, data, events, window, list(dataset.survey.channels), not dataset.survey.unknown_unit)
    write_text(out, TEMPLATES.get(template or "", _first)(found) + recipes.COMPARE)
    return out


def _first(found: _Found) -> str:
    suited = suited_protocol(found.events, found.gap)
    if not all(len(split.val) for split in suited.splits):
        return found.text(recipes.FIRST, suited, models=recipes.FIRST_FIXED, sweep="")
    sweep = _linear_sweep(found.events, suited.protocol, suited.splits, found.gap, len(found.channels))
    models = recipes.FIRST_SEARCHED.format(**sweep)
    return found.text(recipes.FIRST, suited, models=models, sweep=recipes.FIRST_SWEEP.format(name=found.name, **sweep))


def _baselines(found: _Found) -> str:
    suited = suited_protocol(found.events, found.gap, stated={"balance": "weights"})
    return found.text(recipes.RECIPE, suited, sfreq=80) + recipes.XDAWN + recipes.BASELINES


def _sweep(found: _Found) -> str:
    suited = suited_protocol(found.events, found.gap, for_networks=True, stated={"balance": "weights"})
    if not all(len(split.val) for split in suited.splits):
        raise UserError("These flashes are too few for a validation set, and so for a sweep. Try --template baselines.")
    can_pretrain = suited.protocol.per_subject and len(found.subjects) > 1
    training = recipes.PRETRAINED if can_pretrain else recipes.FROM_SCRATCH
    training = {key: text.replace("{origin}", _origin(found)) for key, text in training.items()}
    network = recipes.SWEEP.format(name=found.name, trials=_NETWORK_TRIALS, keep=_NETWORKS_KEPT, **training)
    return found.text(recipes.RECIPE, suited, sfreq=64) + recipes.XDAWN + network


def _origin(found: _Found) -> str:
    """The line of `transfer` that says whom a model is pretrained on."""
    return recipes.OTHER_FOLDS if len(found.subjects) > _MOST_WITHOUT_FOLDS else recipes.OTHERS


def _require_other_people(found: _Found) -> None:
    if len(found.subjects) < 2:
        raise UserError(
            "Transfer needs other people to learn from, and these recordings are of one subject. If they are of "
            "several, say where the subject is in the path with --pattern. To pretrain on another data set, see "
            "transfer.data in the manual."
        )


def _frozen(found: _Found) -> str:
    _require_other_people(found)
    if not give_scalp_image(found.channels):
        raise UserError(
            f"The 3D network looks at scalp images, which need at least 4 electrodes that have 10-05 names and are not "
            f"on one line. These are {listing(found.channels)}. Use --template transfer, whose network needs no image."
        )
    stated = {"balance": "weights", "refit": True}
    suited = suited_protocol(found.events, found.gap, for_networks=True, stated=stated)
    if not (suited.protocol.per_subject and all(len(split.val) for split in suited.splits)):
        raise UserError(
            "These people have too few flashes each for a calibration and a search of their own. Use --template "
            "transfer, which pretrains on one half of them and tests on the other."
        )
    suited = _with_calibration(found, suited, calibration_sizes(found.events, suited.splits, n_between=3))
    return found.text(recipes.RECIPE, suited, sfreq=80) + recipes.FROZEN.format(name=found.name, origin=_origin(found))


def _transfer(found: _Found) -> str:
    subjects = found.subjects
    _require_other_people(found)
    stated = {"validation": 0, "balance": "weights"}  # nothing stops early or is searched
    suited = suited_protocol(found.events, found.gap, for_networks=True, stated=stated)
    if suited.protocol.per_subject:
        sizes = calibration_sizes(found.events, suited.splits)
        suited = _with_calibration(found, suited, sizes)
        networks = recipes.TRANSFER.format(sources="the other subjects", origin=_origin(found))
        return found.text(recipes.RECIPE, suited, sfreq=80) + networks
    # Nobody has enough flashes for a model of their own, so half of the people are pretrained on.
    sources, targets = subjects[::2], subjects[1::2]
    origin = f"data: {json.dumps(found.data | {'subjects': sources}, ensure_ascii=False)}"
    events = found.events[found.events["subject"].isin(targets)].reset_index(drop=True)
    found = replace(found, data=found.data | {"subjects": targets}, events=events)
    suited = suited_protocol(events, found.gap, stated=stated)
    networks = recipes.TRANSFER.format(sources="the other half of the subjects", origin=origin)
    return found.text(recipes.RECIPE, suited, sfreq=80) + networks


def _with_calibration(found: _Found, suited: Suited, sizes: list[int | str]) -> Suited:
    """Without those sizes in between at which someone's first flashes lack a class."""

    def with_sizes(calibration: list[int | str]) -> Suited:
        settings: dict[str, Any] = suited.settings | {"calibration": calibration}
        return Suited(settings, suited.why, make_splits(found.events, Protocol(**settings), 0, found.gap))

    usable = []
    for size in sizes:
        with suppress(UserError):
            with_sizes([size, "all"] if size != "all" else [size])
            usable.append(size)
    return with_sizes(usable)


TEMPLATES = {"baselines": _baselines, "sweep": _sweep, "transfer": _transfer, "frozen": _frozen}


def _linear_sweep(
    events: pd.DataFrame, protocol: Protocol, splits: list[Split], gap: float, n_channels: int
) -> dict[str, Any]:
    """As many trials as fit the budget, by a rough estimate of what one fit of prior-lda takes."""
    each = 0.05 + 0.55 * (n_channels / 64) ** 2
    affordable = _BUDGET / sum(each * max(len(split.train) / 900, 1) for split in splits)
    trials, confirm = min(max(int(0.6 * affordable), 6), 20), 0
    with suppress(UserError):
        further = make_splits(events, protocol.model_copy(update={"repeats": protocol.repeats + _CONFIRM}), 0, gap)
        # An LDA gives the same score on the same rows, whatever its seed.
        differ = protocol.kind != "k-fold" and len({split.val.tobytes() for split in further}) > len(splits)
        confirm = _CONFIRM * (differ and affordable >= trials + _LEADERS * _CONFIRM / protocol.repeats)
    idle = "" if confirm else "; here they would repeat the first, or take long"
    fits = (trials + _LEADERS * confirm // protocol.repeats) * len(splits)
    return {"trials": trials, "keep": _KEEP, "confirm": confirm, "idle": idle, "fits": fits}


def _seen_from(folder: Path, word: str) -> str:
    """With slashes, which every system reads. On Windows no relative path leads to another drive."""
    path = Path(word).expanduser().absolute()
    if Path(word).is_absolute() or path.drive.lower() != folder.drive.lower():
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _lines(settings: Mapping[str, Any]) -> str:
    # JSON is YAML, and quotes whatever a name holds.
    return "\n".join(f"  {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items())
