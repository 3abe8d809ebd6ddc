"""What a decoder's estimate says, and of whom."""

from p300lit.decoder.decoder import Decoder
from p300lit.decoder.scope import FOR_A_NEW_PERSON
from p300lit.errors import listing
from p300lit.report.text.tables import gain_text, number, with_spread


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
