"""What was done to one model, in words for the methods paragraph."""

import json
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from p300lit.analysis.invocation import invocation
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import UnitResult
from p300lit.data.settings import Preprocess
from p300lit.data.uniform.channels import can_find_eyes
from p300lit.errors import counted, listing
from p300lit.report.methods.references import short_citation

_BALANCE = {
    "subsample": "the larger class subsampled",
    "replicate": "the smaller class replicated",
    "weights": "the classes weighted equally",
}
_SCALE = {
    "epoch": "z-scored per epoch and channel",
    "channel": "z-scored by training statistics",
    "robust": "robustly scaled and soft-clipped",
}


def joined(between: str, parts: Sequence[Any]) -> str:
    """The parts whose condition held, and so became text."""
    return between.join(part for part in parts if part)


def value_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _option_text(name: str, value: Any) -> str:
    if name == "callbacks":
        value = " and ".join(entry["class_path"] for entry in value)
    return f"{name} {value}"


class FinishedModel:
    """A model that has a result, as its methods describe it.

    `settings` is the preprocessing as it was applied. It lacks what differs between the trials that it kept.
    """

    def __init__(self, stored: StoredStudy, name: str) -> None:
        self.name, self.facts, self.definition = name, stored.facts, stored.definition(name)
        result = stored.result(name)
        assert result is not None
        self.splits, self.units, self.asked = result["splits"], result["units"], result.get("asked", {})
        self.trials = stored.progress(name).get("trials", [])
        self.kept_params, self.keys = stored.kept_params(name), stored.searched_keys(name)
        self.can_average = stored.facts["has_repetitions"]
        self.searched = [key.removeprefix("search.") for key in self.definition if key.startswith("search.")]
        fixed = {key[11:]: value for key, value in self.definition.items() if key.startswith("preprocess.")}
        if "kind" in self.searched:  # the definition holds the defaults of the first architecture only
            stated = {*invocation(stored).get("preprocess", []), *self.facts["study"]["models"][name]["preprocess"]}
            fixed = {key: value for key, value in fixed.items() if key in stated}
        self.kept = [one for unit in self.units for one in self._kept(unit)]
        first, *others = each = [fixed | self._chosen(params) | cut for params, cut in self.kept]
        self.settings = {key: value for key, value in first.items() if all(one.get(key) == value for one in others)}
        self.varying = sorted({key for one in each for key in one} - self.settings.keys())

    def _kept(self, unit: UnitResult) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """The parameters and the epoching of each trial that the unit's result averages."""
        cuts = [unit["decoder"]["cut"], *unit["decoder"].get("other_cuts", [])]
        return list(zip(self.kept_params[unit.get("search", unit["label"])], cuts, strict=False))

    def _chosen(self, params: dict[str, Any]) -> dict[str, Any]:
        """The searched steps. A bare name that the model has as a parameter of its own is not one of them."""
        params = {key.removeprefix(f"{params.get('kind')}."): value for key, value in params.items()}
        steps = {key.removeprefix("preprocess.").removeprefix("transfer."): value for key, value in params.items()}
        return {
            key: value
            for key, value in steps.items()
            if key in Preprocess.model_fields
            and (f"preprocess.{key}" in params or f"preprocess.{key}" not in self.definition)
        } | ({"whiten": params["transfer.whiten"]} if params.get("transfer.whiten") is not None else {})

    @property
    def has_validation(self) -> bool:
        return any(split["val"] for split in self.splits)

    @property
    def validates_in_blocks(self) -> bool:
        return "protocol.validation_rows" in self.definition

    @property
    def was_refitted(self) -> bool:
        return any(split["fits"][0] != split["fits"][1] for split in self.splits)

    @property
    def overlap(self) -> float:
        """At the calibration size that has most."""
        sizes = {split["calibration"] for split in self.splits}
        return max(fmean(s["overlap"] for s in self.splits if s["calibration"] == size) for size in sizes)

    def preprocessing(self) -> str:
        p, data = self.settings, self.facts["data"]
        reference = p.get("reference")
        if isinstance(reference, list):
            reference = f"mean of {listing(reference)}"
        has_eyes = can_find_eyes(data["channels"], self.facts.get("has_eog", False))
        learnt = []
        if p.get("repair"):
            learnt.append(
                "repaired in each epoch where an electrode was flat or out of line, by regression on the rest"
            )
        if p.get("ica") and has_eyes:
            learnt.append("cleared of up to two eye components where ICA found any")
        if p.get("scale") in _SCALE:
            learnt.append(_SCALE[p["scale"]])
        if p.get("whiten"):
            learnt.append("whitened per subject")
        if p.get("average", 1) > 1 and self.can_average:
            place = len(learnt) if p.get("average_last") else 0
            learnt.insert(place, f"averaged over blocks of up to {p['average']} repetitions of a stimulus")
        steps = []
        if reference:
            steps.append(f"re-referenced to the {reference}")
        steps += self._filters()
        if p.get("channels"):
            steps.append(f"limited to {listing(p['channels'])}")
        if p.get("window"):
            steps.append("cut from {:g} to {:g} s".format(*p["window"]))
        if p.get("sfreq"):
            steps.append(f"sampled at {p['sfreq']:g} Hz")
        if p.get("baseline"):
            steps.append("baseline-corrected over {:g} to {:g} s".format(*p["baseline"]))
        steps += learnt
        if len(self.kept) > len(self.units):
            how = "differing between the kept trials"
        else:
            how = "as each search chose"
        rest = []
        if self.varying:
            rest.append(f"with {listing(self.varying)} {how}")
        if "kind" in self.searched:
            rest.append("and otherwise prepared by the chosen architecture's defaults")
        return joined(", ", [*steps, *rest])

    def _filters(self) -> list[Any]:
        """An edge that the recordings' rate cannot hold is not filtered, and a drop in rate adds a low-pass."""
        p, rate = self.settings, self.facts["data"]["rates"][-1]
        low, high = p.get("band") or (None, None)
        high = high if high and high < rate / 2 else None
        if low and high:
            band = f"{low:g} to {high:g} Hz"
        else:
            band = f"above {low:g} Hz" if low else f"below {high or 0:g} Hz"
        if p.get("filter") != "fir":
            if "filter" in p and "order" in p:
                design = f"Butterworth of order {p['order']}"
            else:
                design = "filter"
        else:
            if p.get("taps") and p.get("stopband") and low and high:
                design = "least-squares FIR"
            else:
                design = "FIR"
        limit = 0.4 * p["sfreq"] if "band" in p and p.get("sfreq", rate) < rate else None
        filters = []
        if p.get("notch") and p["notch"] + 1 < rate / 2:
            filters.append(f"notch-filtered at {p['notch']:g} Hz")
        if low or high:
            filters.append(f"filtered {band} (zero-phase {design})")
        if limit and (high is None or high > limit):
            filters.append(f"low-passed at {limit:g} Hz against aliasing")
        return filters

    def training(self) -> str:
        d, sources = self.definition, self.definition.get("transfer.sources")
        if "kind" in self.searched:  # how the first architecture trains says nothing of the chosen ones
            chosen = listing(dict.fromkeys(params["kind"] for params, _ in self.kept if "kind" in params))
            d = {key: v for key, v in d.items() if key in ("transfer.data", "transfer.folds", "transfer.freeze")}
            d["kind"] = f"{chosen}, chosen among {listing(self.definition['search.kind'])}"
        rate = f" at a learning rate of {d['lr']:g}" if "lr" in d else ""
        stops = d.get("patience") and self.has_validation
        tuned = {key[18:]: value for key, value in d.items() if key.startswith("transfer.finetune.")}
        tuned.pop("members", None)
        trainer = [_option_text(key[8:], value) for key, value in d.items() if key.startswith("trainer.")]
        origin = "named subjects" if sources != ["others"] else "the other subjects"
        if "transfer.folds" in d:
            origin += f" outside the target's fold, of {d['transfer.folds']} random folds of subjects"
        if "transfer.data" in d:
            origin = "another data set, brought to these electrodes"
        clauses = []
        if d["kind"] != self.name:
            clauses.append(d["kind"])
        if "members" in d:
            clauses.append(f"the weighted sum of {listing(member['kind'] for member in d['members'])}")
        if "optimizer" in d and "max_epochs" in d:
            limit = "for up to" if stops else "for"
            clauses.append(f"{d['optimizer']}{rate} {limit} {counted(d['max_epochs'], 'epoch')}")
        if d.get("own_steps"):
            clauses.append("trained by its own Lightning steps")
        if trainer:
            clauses.append(f"with the Trainer's {listing(trainer)}")
        if stops:
            clauses.append(f"early stopping with a patience of {d['patience']} that restored the best weights")
        if d.get("balance") in _BALANCE:
            clauses.append(_BALANCE[d["balance"]])
        if "transfer" in self.searched:
            clauses.append(f"pretrained on {origin if sources else 'the other subjects'} where the search chose so")
        elif sources:
            clauses.append("starting from a stored model" if isinstance(sources, str) else f"pretrained on {origin}")
        if tuned:
            clauses.append(f"fine-tuned with {listing(f'{key} {value}' for key, value in tuned.items())}")
        if d.get("transfer.freeze"):
            clauses.append(f"{listing(d['transfer.freeze'])} frozen")
        if self.searched:
            clauses.append(f"searched over {listing(self.searched, 40)}")
        details = joined(", ", clauses)
        if "kind" not in self.searched:
            details = joined("; ", [details, short_citation(self.facts["sources"][self.name])])
        return f"{self.name} ({details})" if details else self.name
