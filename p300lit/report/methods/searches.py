"""How the models were searched, in words for the methods paragraph."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from p300lit.analysis.stored_study import StoredStudy
from p300lit.errors import counted, listing
from p300lit.report.methods.models import FinishedModel, joined, value_text
from p300lit.report.text.choices import where_it_acts
from p300lit.report.text.tables import title

_ENDED = ("complete", "pruned", "failed")
_SAMPLERS = {"tpe": "TPE", "gp": "Gaussian-process", "qmc": "Quasi-random (Sobol)", "random": "Random", "grid": "Grid"}
_SAMPLERS |= {"cmaes": "CMA-ES", "nsga2": "NSGA-II"}
_MOST_SEARCHES = 12  # whose choices are spelt out
_STARTUP = 8  # the first trials, which TPE and GP draw at random


def searches_text(stored: StoredStudy, models: Sequence[FinishedModel]) -> str:
    sweep, searched = stored.facts["study"]["sweep"], [model for model in models if model.searched]
    if not searched:
        return ""

    def each(sentence: Callable[[FinishedModel], Any]) -> str:
        """Each model's sentence, said once for all that share it."""
        said: dict[str, list[str]] = {}
        for model in searched:
            said.setdefault(sentence(model) or "", []).append(model.name)
        return " ".join(
            f"For {listing(names, 20)}, {text}." if len(names) < len(searched) else f"{text[0].upper()}{text[1:]}."
            for text, names in said.items()
            if text
        )

    sampler = _in_words(sweep["sampler"])
    if sampler in ("tpe", "gp") and max(count for model in searched for count in [0, *_sizes(model)]) <= _STARTUP:
        sampler = "random"
    if sampler in _SAMPLERS:
        sampler = f"{_SAMPLERS[sampler]} sampling"
    else:
        sampler = f"The sampler {sampler}"
    if sweep["tune_on"]:
        where = f"the subjects {listing(sweep['tune_on'])}, who were not tested"
    else:
        where = "validation data"
    where += f", on at most {counted(sweep['repeats'], 'split')} of each test set" if sweep["repeats"] else ""
    if sweep.get("against"):
        cost = f", with their {sweep['against']} as a second objective"
    else:
        cost = ""
    sentences = [
        f"{sampler} ran {'; '.join(map(_counts, searched))}.",
        *map(_ranges, searched),
        each(_origins),
        f"Trials were scored by {title(sweep['metric'])} on {where}{cost}.",
        each(_sharing),
        each(_confirmation),
        each(_tested),
        *map(_chosen, searched),
        each(partial(_earlier_revisions, stored)),
    ]
    return joined(" ", sentences)


def _in_words(sampler: str | dict[str, Any]) -> str:
    if isinstance(sampler, str):
        return sampler
    arguments = ", ".join(f"{name}={value}" for name, value in sampler["init_args"].items())
    if arguments:
        return f"{sampler['class_path']}({arguments})"
    return sampler["class_path"]


def _sizes(model: FinishedModel) -> list[int]:
    return list(Counter(trial["unit"] for trial in model.trials if trial["state"] in _ENDED).values())


def _counts(model: FinishedModel) -> str:
    states, sizes = Counter(trial["state"] for trial in model.trials), _sizes(model)
    ended = listing(f"{states[state]} {state}" for state in _ENDED if states[state])
    if len(sizes) > 1 and len(set(sizes)) == 1:
        return f"{counted(sizes[0], 'trial')} in each of {len(sizes)} searches for {model.name} ({ended})"
    searches = f" in {len(sizes)} searches" if len(sizes) > 1 else ""
    return f"{counted(sum(sizes), 'trial')}{searches} for {model.name} ({ended})"


def _ranges(model: FinishedModel) -> str:
    ranges = []
    for name in model.searched:
        where = where_it_acts(model.keys.get(name))
        ranges.append(f"{name} {_range_text(model.definition[f'search.{name}'])}" + (f" ({where})" if where else ""))
    return f"The search of {model.name} covered {'; '.join(ranges)}."


def _range_text(searched: list[Any] | dict[str, Any]) -> str:
    if isinstance(searched, list):
        return f"in {{{', '.join(map(value_text, searched))}}}"
    text = f"from {searched['low']:g} to {searched['high']:g}"
    if searched["log"]:
        return f"{text} on a log scale"
    if searched["step"] not in (None, 1):
        return f"{text} in steps of {searched['step']:g}"
    return text


def _chosen(model: FinishedModel) -> str:
    """What each search chose. The values of averaged trials stand in turn."""
    if len(model.kept_params) > _MOST_SEARCHES:
        count = len(model.kept_params)
        return f"The values that the {count} searches of {model.name} chose are listed by `p300lit trials`."
    parts = []
    for search, trials in model.kept_params.items():
        names = dict.fromkeys(name for params in trials for name in params)
        each = {name: [value_text(params.get(name, "-")) for params in trials] for name in names}
        values = ", ".join(f"{name} {'/'.join(texts)}" for name, texts in each.items())
        parts.append(f"{values} for {search}" if len(model.kept_params) > 1 else values)
    if any(len(trials) > 1 for trials in model.kept_params.values()):
        return f"The averaged trials of {model.name} had, the best first, {'; '.join(parts)}."
    return f"The best trial of {model.name} had {'; '.join(parts)}."


def _origins(model: FinishedModel) -> str:
    origins = Counter(trial.get("origin") for trial in model.trials if trial["state"] in _ENDED)
    named = origins["start_with"] + origins["queued"]
    parts = []
    if origins["defaults"] or origins["near defaults"]:
        parts.append("the model's defaults, or the nearest values that were searched")
    if named:
        parts.append(f"{named} with given values")
    if origins["kept"]:
        parts.append(f"{origins['kept']} kept from earlier revisions of the search")
    text = joined(", and ", parts)
    return f"the trials include {text}" if text else ""


def _sharing(model: FinishedModel) -> str:
    if "sweep.share" not in model.definition:
        return ""
    return "each search served all subjects, and was scored on them all"


def _earlier_revisions(stored: StoredStudy, model: FinishedModel) -> str:
    if stored.revision(model.name) == 1:
        return ""
    return "other settings or data had been run before in this study"


def _confirmation(model: FinishedModel) -> str:
    count = model.asked.get("confirm", 0)
    if not count:
        return ""
    return f"the leading trials were ranked again with {counted(count, 'further repeat')} of the splits"


def _tested(model: FinishedModel) -> str:
    counts = sorted({len(unit.get("kept", [0])) for unit in model.units})
    if counts == [1]:
        text = "the best trial of each search met the test set"
    else:
        most = f"{counts[-1]} or fewer" if len(counts) > 1 else str(counts[-1])
        text = f"the averaged predictions of each search's best {most} trials met the test set"
    compared = any("auc_gain" in split["test"] for split in model.splits)
    if compared:
        text += ", as did the model's defaults, for comparison only"
    return text
