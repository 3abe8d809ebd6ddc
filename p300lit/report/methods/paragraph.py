"""The report's methods paragraph and its references, written from what was done and not from what was asked for."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from p300lit.analysis.data_sets import compares_sets, subjects_by_set
from p300lit.analysis.rows import group_by
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import Size, SplitResult, StudyFacts
from p300lit.data.epoching.epochs import DROP_REASONS
from p300lit.errors import counted, listing
from p300lit.migrations import stopping_methods
from p300lit.models import LABEL_FREE
from p300lit.report.methods.models import FinishedModel, joined
from p300lit.report.methods.references import bibtex, reference_text
from p300lit.report.methods.searches import searches_text
from p300lit.report.methods.settings import settings_text
from p300lit.report.sections.label_free import label_free_method
from p300lit.report.sections.section import Section
from p300lit.report.text.conclusions import TESTS
from p300lit.report.text.tables import as_latex, span_text
from p300lit.scoring.metrics import metric_name

_COUNTED: Final = ("n_train", "n_val", "n_purged")
_OPTUNA = "Akiba et al. 2019, Optuna: a next-generation hyperparameter optimization framework"
_MNE = "Gramfort et al. 2013, MEG and EEG data analysis with MNE-Python"
_NADEAU = "Nadeau and Bengio 2003, Inference for the generalization error"
_DELONG = (
    "DeLong et al. 1988, Comparing the areas under two or more correlated receiver operating characteristic curves"
)
_META_ANALYSIS = (
    "DerSimonian and Laird 1986, Meta-analysis in clinical trials",
    "Knapp and Hartung 2003, Improved tests for a random effects meta-regression with a single covariate",
)
_HOLM = "Holm 1979, A simple sequentially rejective multiple test procedure"


def methods_sections(stored: StoredStudy, tests: Sequence[str]) -> tuple[Section, Section]:
    """Of the models that have results. `tests` are the statistical tests that were made.

    Each of a study's `datasets` gets a paragraph with the sentences that do not hold for all.
    """
    finished, tests = list(stored.results()), [test for test in tests if test in TESTS]
    if not finished:
        return Section("Methods"), Section("References")
    by_set = {name: _how_it_ran(of_set.parts[0], finished) for name, of_set in stored.sets.items()}
    shared = [text for text in next(iter(by_set.values())) if all(text in others for others in by_set.values())]
    own = {name: [text for text in sentences if text not in shared] for name, sentences in by_set.items()}
    paragraphs = [joined(" ", [f"Data set {name}.", *sentences]) for name, sentences in own.items() if sentences]
    if len(by_set) > 1:
        shared.insert(0, f"Each of the data sets {listing(by_set, len(by_set))} was analysed on its own electrodes.")

    models = [FinishedModel(stored.parts[0], name) for name in finished]
    if tests:
        shared += _statistics(stored, models, tests)
    software = listing(f"{name} {version}" for name, version in stored.facts["versions"].items())
    shared += [_seeds(stored.seeds), f"Software: {software}."]
    sources = _references(stored, models, tests)
    references = Section("References", list(map(reference_text, sources)), files={"references.bib": bibtex(sources)})
    paragraphs.append(joined(" ", shared))
    files = {
        "methods.txt": "\n\n".join(paragraphs) + "\n",
        "methods.tex": "\n\n".join(map(as_latex, paragraphs)) + "\n",
    }
    return Section("Methods", paragraphs, files=files), references


def _how_it_ran(stored: StoredStudy, finished: Sequence[str]) -> list[str]:
    facts, models = stored.facts, [FinishedModel(stored, name) for name in finished]
    subject = "The models were" if len(models) > 1 else "The model was"
    supervised = [model for model in models if model.definition.get("kind") not in LABEL_FREE]
    sentences = [
        *_data(stored),
        *_preprocessing(models),
        _dropped(facts, models),
        _protocol(facts, models),
        _overlap(facts, models),
        _flash_counts(models),
        f"{subject} {'; '.join(model.training() for model in models)}.",
        *map(settings_text, supervised),
        searches_text(stored, models),
        _spelling(stored, supervised),
        label_free_method(stored),
    ]
    return list(filter(None, sentences))


def _seeds(seeds: Sequence[int]) -> str:
    if len(seeds) == 1:
        return f"The seed was {seeds[0]}."
    return (
        f"All of this was done with each of the seeds {listing(seeds, len(seeds))}, and the scores were averaged over "
        f"them before subjects were compared. The counts and chosen settings above are those of the seed {seeds[0]}."
    )


def _data(stored: StoredStudy) -> list[str]:
    data, stated = stored.facts["data"], stored.facts["study"]["data"]
    if data["n_unlabelled"]:
        unlabelled = f", and {data['n_unlabelled']:,} without labels"
    else:
        unlabelled = ""
    signal = "simulated EEG" if data["simulated"] else "EEG"
    rates = listing(f"{rate:g}" for rate in data["rates"])
    sentences = [
        f"We analysed {signal} from {counted(len(data['subjects']), 'subject')} "
        f"({counted(len(data['channels']), 'channel')} at {rates} Hz; "
        f"{data['n_target']:,} target and {data['n_nontarget']:,} non-target flashes{unlabelled})."
    ]
    sets = subjects_by_set(stored)
    if len(sets) > 1:
        named = listing((f"{name} ({len(subjects)})" for name, subjects in sets.items()), len(sets))
        sentences.append(
            f"They were of the data sets {named}. All had the electrodes of {next(iter(sets))}, and those that a set "
            "lacked were interpolated by spherical splines."
        )
    if stated["sampling"] == "paper":
        sentences.append("These are the flashes of each target and of one other digit, drawn at random.")
    if stated["shuffle_labels"]:
        sentences.append("As a control, the labels were shuffled within each recording.")
    return sentences


def _preprocessing(models: Sequence[FinishedModel]) -> list[str]:
    pipelines: dict[str, list[str]] = {}
    for model in models:
        pipelines.setdefault(model.preprocessing(), []).append(model.name)
    return [
        f"{f'For {listing(names, 20)}, the' if len(pipelines) > 1 else 'The'} signal was {steps}."
        for steps, names in pipelines.items()
    ]


def _dropped(facts: StudyFacts, models: Sequence[FinishedModel]) -> str:
    data, stated = facts["data"], facts["study"]["preprocess"]
    reasons = listing(f"{n:,} {DROP_REASONS[why]}" for why, n in data["dropped"].items())
    count = f"{counted(data['n_dropped'], 'epoch')} {'was' if data['n_dropped'] == 1 else 'were'} dropped ({reasons})."
    sentence = count if reasons else "No epoch was dropped."
    if not data["reject_uv"]:
        return sentence
    sentence += f" The amplitude threshold was {data['reject_uv']:g} µV"
    if all(model.settings.get(key) == stated[key] for model in models for key in ("band", "window", "baseline")):
        return f"{sentence}."
    low, high = stated["band"] or (None, None)
    band = f"{low or 0:g} to {high or data['rates'][-1] / 2:g} Hz"
    return "{}, judged for all models at {} from {:g} to {:g} s.".format(sentence, band, *data["window"])


def _named(selection: Mapping[str, list[str]] | None) -> str:
    return listing(f"{key} {listing(names)}" for key, names in (selection or {}).items() if names)


def _protocol(facts: StudyFacts, models: Sequence[FinishedModel]) -> str:
    p, splits = facts["study"]["protocol"], [split for model in models for split in model.splits]
    kind, folds = p["kind"], f"in {p['folds']} folds" if p["folds"] else "one at a time"
    if kind == "holdout":
        rest = "the rest" if p["train"] else "the part that the data set marks as such"
        how = f"the test set was {_named(p['test']) or rest}"
        how = f"models learnt from {_named(p['train'])}, and {how}" if p["train"] else how
    elif kind == "monte-carlo":
        how = f"a random {p['test']:.0%} of the data was the test set"
    elif kind == "chronological":
        how = f"the last {p['test']:.0%} in time was the test set"
    else:
        if kind == "k-fold":
            how = f"the data was cross-validated {folds}"
        else:
            how = f"{kind[6:]}s were held out {folds}"
    if not any(model.has_validation for model in models):
        validation, anew = "there was no validation set", "seeds"
    elif kind == "chronological":
        validation, anew = _chronological_validation(p, models[0]), "seeds"
    elif p["validation"] is None and (p["folds"] or 0) > 2 and kind == "k-fold":
        validation, anew = "one more fold was the validation set", ""
    else:
        validation = f"about {p['validation'] or 0.2:.0%} of the data to learn from was the validation set"
        validation += ", as a block in time" if models[0].validates_in_blocks else ""
        anew = "validation sets and seeds"
    if kind == "k-fold":
        again = "with new folds"
    else:
        again = f"with the same test set{'s' * kind.startswith('cross')} and new {anew}"
    sizes = [size for size in p["calibration"] if any(split["calibration"] == size for split in splits)]
    refitted = [model.name for model in models if model.was_refitted]
    who = "For each subject" if p["per_subject"] else "With all subjects pooled"
    clauses = [f"{who}, {how}", validation]
    if p["repeats"] > 1:
        clauses.append(f"this was done {p['repeats']} times, {again}")
    if facts["grouping"] != "epoch" and kind in ("monte-carlo", "k-fold", "chronological"):
        clauses.append(f"test sets held whole {facts['grouping']}s")
    if refitted:
        clauses.append(f"{listing(refitted, 20)} learnt from the validation set too before the test")
    if sizes != ["all"]:
        clauses.append(f"calibration used the first {listing(sizes)} flashes")
    text = joined("; ", clauses) + "."
    if len(models) > 1:
        text += " All models met the same splits."
    return text


def _chronological_validation(protocol: Mapping[str, Any], model: FinishedModel) -> str:
    share = f"{protocol['validation'] or 0.2:.0%}"
    which = "the last" if model.validates_in_blocks else "a held-out"
    parts = []
    if "all" in protocol["calibration"]:
        parts.append(f"the {share} before it")
    if any(size not in (0, "all") for size in protocol["calibration"]):
        parts.append(f"{which} {share} of the flashes of a calibration size")
    return f"{joined(', or ', parts)} was the validation set"


def _flash_counts(models: Sequence[FinishedModel]) -> str:
    """All models meet the same splits, so each size is counted once."""
    by_size: dict[Size, list[SplitResult]] = {}
    for model in models:
        by_size |= group_by((split for split in model.splits if "counts" in split), "calibration")
    parts = []
    for size, splits in by_size.items():
        if size == 0:
            continue
        train, val, purged = (span_text([split["counts"][key] for split in splits]) for key in _COUNTED)
        text = f"{train} training, {val} validation and {span_text([split['n_test'] for split in splits])} test flashes"
        text += f" ({purged} more were purged)" if purged != "0" else ""
        parts.append(text if list(by_size) == ["all"] else f"{text} at calibration {size}")
    return f"A split had {'; '.join(parts)}." if parts else ""


def _overlap(facts: StudyFacts, models: Sequence[FinishedModel]) -> str:
    if not facts.get("timed", True):
        return "The epochs' times were not recorded, so their overlap across splits is unknown."
    purge, (start, stop) = facts["study"]["protocol"]["purge"], facts["data"]["window"]
    gap = models[0].definition.get("protocol.purge", purge)
    purged = f"Training epochs within {stop - start if gap is True else gap:g} s of a held-out one were removed. "
    shares = {model.name: model.overlap for model in models}
    if not any(shares.values()):
        left = "No test epoch shared samples with a training or validation epoch."
    else:
        worst = max(shares, key=shares.__getitem__)
        if len({f"{share:.1%}" for share in shares.values()}) > 1:
            whose = f" of {worst}"
        else:
            whose = ""
        left = f"Of the test epochs{whose}, {shares[worst]:.1%} shared samples with a training or validation epoch."
    return purged + left if purge else left


def _spelling(stored: StoredStudy, models: Sequence[FinishedModel]) -> str:
    if not any("text" in split["test"] for model in models for split in model.splits):
        return ""
    if stored.facts["study"].get("spelling", {}).get("sum") == "probabilities":
        summed = "probability"
    else:
        summed = "score"
    stopped = [model.name for model in models if any("stop_accuracy" in split["test"] for split in model.splits)]
    results = {name: result for name, result in stored.results().items() if name in stopped}
    choice = f"A character was the symbol whose flashes had the highest mean {summed}."
    return joined(" ", [choice, *stopping_methods(results)])


def _statistics(stored: StoredStudy, models: Sequence[FinishedModel], tests: Sequence[str]) -> list[str]:
    compare, test_names = stored.compare, " or the ".join(TESTS[test] for test in tests)
    pairs = f"each model was compared with {compare.baseline}" if compare.baseline else "all pairs were compared"
    sentences = [
        f"By test {metric_name(compare.metric)}, {pairs} by the {test_names}, with Holm's correction of the verdicts "
        "and of their intervals."
    ]
    if compares_sets(stored):
        sentences.append(
            "The data sets' mean differences were combined by DerSimonian and Laird's random-effects estimate, with "
            "Knapp and Hartung's test."
        )
    if len({split["calibration"] for model in models for split in model.splits}) > 1:
        sentences.append(
            "The flashes needed to match a final score were read off the mean curve, in straight lines between the "
            "sizes; their interval runs from where the same test no longer found a model worse to where it found it "
            "better for good. Curves were compared by their mean over the sizes that both models had."
        )
    return sentences


def _references(stored: StoredStudy, models: Sequence[FinishedModel], tests: Sequence[str]) -> list[str]:
    used = {
        _MNE: True,
        _OPTUNA: any(model.searched for model in models),
        _NADEAU: "corrected-t" in tests,
        _DELONG: "DeLong" in tests or ("corrected-t" in tests and not models[0].splits[0]["fold"]),
        _HOLM: bool(tests),
        **dict.fromkeys(_META_ANALYSIS, bool(tests) and compares_sets(stored)),
    }
    sources = {stored.facts["sources"][model.name] for model in models}
    sources = {source for source in sources if source != "p300lit" and "user's" not in source}
    return sorted(sources | {tool for tool, wanted in used.items() if wanted})
