"""How the models were searched, in words for the methods paragraph."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from p300lit.analysis.stored_study import StoredStudy
from p300lit.errors import counted, listing
from p300lit.report.methods.models import FinishedModel, joined
from p300lit.report.text.tables import title

_ENDED = ("complete", "pruned", "failed")
_SAMPLERS = {"tpe": "TPE", "gp": "Gaussian-process", "qmc": "Quasi-random (Sobol)", "random": "Random", "grid": "Grid"}
_SAMPLERS |= {"cmaes": "CMA-ES", "nsga2": "NSGA-II"}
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
    sampler = f"{_SAMPLERS[sampler]} sampling" if sampler in _SAMPLERS else f"The sampler {sampler}"
    where = f"the subjects {listing(sweep['tune_on'])}, who were not tested" if sweep["tune_on"] else "validation data"
    where += f", on at most {counted(sweep['repeats'], 'split')} of each test set" if sweep["repeats"] else ""
    cost = f", with their {sweep['against']} as a second objective" if sweep.get("against") else ""
    sentences = [
        f"{sampler} ran {'; '.join(map(_counts, searched))}.",
        each(_origins),
        f"Trials were scored by {title(sweep['metric'])} on {where}{cost}.",
        each(lambda m: "sweep.share" in m.definition and "each search served all subjects, and was scored on them all"),
        each(_confirmation),
        each(_tested),
        each(lambda m: stored.revision(m.name) > 1 and "other settings or data had been run before in this study"),
    ]
    return joined(" ", sentences)


def _in_words(sampler: str | dict[str, Any]) -> str:
    if isinstance(sampler, str):
        return sampler
    arguments = ", ".join(f"{name}={value}" for name, value in sampler["init_args"].items())
    return f"{sampler['class_path']}({arguments})" if arguments else sampler["class_path"]


def _sizes(model: FinishedModel) -> list[int]:
    return list(Counter(trial["unit"] for trial in model.trials if trial["state"] in _ENDED).values())


def _counts(model: FinishedModel) -> str:
    states, sizes = Counter(trial["state"] for trial in model.trials), _sizes(model)
    ended = listing(f"{states[state]} {state}" for state in _ENDED if states[state])
    if len(sizes) > 1 and len(set(sizes)) == 1:
        return f"{counted(sizes[0], 'trial')} in each of {len(sizes)} searches for {model.name} ({ended})"
    return f"{counted(sum(sizes), 'trial')}{f' in {len(sizes)} searches' * (len(sizes) > 1)} for {model.name} ({ended})"


def _origins(model: FinishedModel) -> str:
    origins = Counter(trial.get("origin") for trial in model.trials if trial["state"] in _ENDED)
    named = origins["start_with"] + origins["queued"]
    parts = [
        (origins["defaults"] or origins["near defaults"])
        and "the model's defaults, or the nearest values that were searched",
        named and f"{named} with given values",
        origins["kept"] and f"{origins['kept']} kept from earlier revisions of the search",
    ]
    return (text := joined(", and ", parts)) and f"the trials include {text}"


def _confirmation(model: FinishedModel) -> str:
    count = model.asked.get("confirm", 0)
    return f"the leading trials were ranked again with {counted(count, 'further repeat')} of the splits" * bool(count)


def _tested(model: FinishedModel) -> str:
    counts = sorted({len(unit.get("kept", [0])) for unit in model.units})
    if counts == [1]:
        text = "the best trial of each search met the test set"
    else:
        most = f"{counts[-1]}{' or fewer' * (len(counts) > 1)}"
        text = f"the mean score of each search's best {most} trials met the test set"
    compared = any("auc_gain" in split["test"] for split in model.splits)
    return text + ", as did the model's defaults, for comparison only" * compared
