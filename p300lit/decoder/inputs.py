"""What an exported model must say of its input, since the filters stay behind."""

from collections.abc import Mapping
from typing import Any

from p300lit.data.epoching.preprocess import ANTI_ALIAS_ORDER, anti_alias_edge
from p300lit.decoder.member import Member
from p300lit.errors import counted, listing


def input_facts(member: Member, in_microvolts: bool) -> dict[str, Any]:
    """Plain data, under the names that a study's `preprocess` has."""
    epoching, geometry = member.epoching, member.model.geometry
    stated = epoching.plain()
    facts = {key: stated[key] for key in ("band", "filter", *epoching.filter_keys)}
    facts |= {key: stated[key] for key in ("notch", "reference", "window", "baseline")}
    return {
        "channels": list(geometry.channels),
        "sfreq": geometry.sfreq,
        "tmin": geometry.tmin,
        "n_times": geometry.n_times,
        "unit": "uV" if in_microvolts else "as in training",
        **facts,
        "zero_phase": True,
        "anti_alias": anti_alias_edge(epoching),
        "average": member.model.spec.steps.average,
    }


def input_sentence(facts: Mapping[str, Any]) -> str:
    low, high = facts["band"] or (None, None)
    steps = []
    reference = facts["reference"]
    if reference:
        steps.append(f"re-referenced to {listing(reference) if isinstance(reference, list) else f'the {reference}'}")
    if facts["notch"]:
        steps.append(f"notch-filtered at {facts['notch']:g} Hz")
    if low or high:
        edges = [f"{word} {edge:g} Hz" for word, edge in (("above", low), ("below", high)) if edge]
        design = f"Butterworth of order {facts['order']}" if "order" in facts else "FIR"
        steps.append(f"filtered {' and '.join(edges)} (zero-phase {design})")
    edge = facts["anti_alias"]
    if edge:
        design = f"zero-phase Butterworth of order {ANTI_ALIAS_ORDER}"
        steps.append(f"low-passed at {edge:g} Hz ({design}) before a drop in rate")
    steps.append("cut from {:g} to {:g} s".format(*facts["window"]) + f" at {facts['sfreq']:g} Hz")
    if facts["baseline"]:
        steps.append("less their mean over {:g} to {:g} s".format(*facts["baseline"]))
    if facts["average"] > 1:
        steps.append(f"averaged over {facts['average']} repetitions")
    unit = "µV" if facts["unit"] == "uV" else "the unit of the training data"
    return f"It takes epochs of {counted(len(facts['channels']), 'channel')} in {unit}, {', '.join(steps)}."
