"""A decoder in words: what it is, and what its estimate says of whom."""

from typing import Any

from p300lit.decoder.decoder import Decoder
from p300lit.decoder.inputs import input_facts, input_sentence
from p300lit.decoder.scope import FOR_A_NEW_PERSON
from p300lit.errors import counted, listing
from p300lit.report.text.tables import gain_text, number, with_spread
from p300lit.text import natural


def estimate_lines(decoder: Decoder) -> list[str]:
    estimate, scope = decoder.estimate, decoder.scope
    if "auc" not in estimate:
        return ["No accuracy was measured for this decoder."]
    if "folds" in estimate:
        how = f"Cross-validated over {estimate['folds']} folds"
    else:
        how = "On its split's test set"
    if scope:
        how += f" ({listing(scope.tested, 6)}{', with adaptation' if scope.adapts else ''})"
    spread = " (mean ± standard deviation over the folds)" if "folds" in estimate else ""
    if "char_accuracy" in estimate:
        right = f", {estimate['char_accuracy']:.0%} of characters right"
    else:
        right = ""
    lines = [f"{how}: AUC {with_spread(estimate, 'auc')}{spread}{right}."]
    if "pretraining_interval" in estimate:
        low, high = estimate["pretraining_interval"]
        doubt = ", so its gain cannot be told from none" if low <= 0 <= high else ""
        lines.append(
            f"Without pretraining it is {number(estimate['auc_without_pretraining'])}. Pretraining gains "
            f"{gain_text(low)} to {gain_text(high)} (paired 95% interval){doubt}."
        )
    if scope and scope.n_splits > 1:
        lines.append(f"The study's figure is the mean of {scope.n_splits} trainings, and this decoder is the first.")
    if scope and len(scope.tested) > 1 and not scope.were_new:
        lines.append(f"That holds for these people, whom it has learnt from, and for no others. {FOR_A_NEW_PERSON}")
    return lines


def decoder_facts(decoder: Decoder) -> dict[str, Any]:
    """What `inspect --json` prints of a decoder."""
    members, origin = decoder._members, decoder.origin
    models = [
        {
            "kind": member.model.spec.kind,
            "members": [part.spec.kind for part in member.model.parts[1:]],
            "n_parameters": member.model.n_parameters,
            "input": input_facts(member, origin.in_microvolts),
            "steps": member.model.spec.steps.plain(),
        }
        for member in members
    ]
    subjects = list(dict.fromkeys(sorted((subject for _, subject in origin.seen), key=natural)))
    learnt_from = {"subjects": subjects, "n_recordings": len({content for content, _ in origin.seen})}
    return {
        "models": models,
        "channels": decoder.channels,
        "learnt_from": learnt_from,
        "reading": origin.reading,
        "estimate": decoder.estimate,
    }


def decoder_lines(decoder: Decoder) -> list[str]:
    """The same in words."""
    facts, lines = decoder_facts(decoder), []
    if len(facts["models"]) > 1:
        lines.append(f"It averages the scores of {len(facts['models'])} models.")
    inputs = [_input_lines(model) for model in facts["models"]]
    shares_input = all(its_input == inputs[0] for its_input in inputs)
    for model, its_input in zip(facts["models"], inputs, strict=True):
        members = f" ({', '.join(model['members'])})" if model["members"] else ""
        lines.append(f"Model: {model['kind']}{members}, with {model['n_parameters']:,} parameters.")
        if not shares_input:
            lines += its_input
    if shares_input:
        lines += inputs[0]
    lines.append(f"Channels: {', '.join(facts['channels'])}.")
    subjects, count = facts["learnt_from"]["subjects"], facts["learnt_from"]["n_recordings"]
    if subjects:
        lines.append(
            f"Learnt from: {counted(count, 'file')} of {counted(len(subjects), 'subject')} ({listing(subjects)})."
        )
    if facts["reading"]:
        stated = "; ".join(f"{key}: {value}" for key, value in facts["reading"].items())
        lines.append(f"Read with these settings, which serve new recordings too: {stated}.")
    return [*lines, *estimate_lines(decoder)]


def _input_lines(model: dict[str, Any]) -> list[str]:
    lines, steps = [f"Input: {input_sentence(model['input'])}"], _steps_text(model["steps"])
    return [*lines, f"Then: {steps}."] if steps else lines


def _steps_text(steps: dict[str, Any]) -> str:
    texts = {
        "failing electrodes are repaired": steps.get("repair"),
        "eye components are removed": steps["ica"],
        f"channels are scaled ({steps['scale']})": steps["scale"] != "none",
        "channels are whitened": steps["whiten"],
    }
    return ", ".join(text for text, is_done in texts.items() if is_done)
