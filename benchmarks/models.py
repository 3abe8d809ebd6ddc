"""Every model at its defaults on one real subject: BCI Competition IIb, from session 10 to session 11.

python benchmarks/models.py [KIND ...] [--workspace DIR]
"""

import argparse
import tempfile

from common import hardware, holdout, print_table

import p300lit
from p300lit.models import LABEL_FREE, MODELS
from p300lit.models.kinds import defaults_of, is_network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[kind for kind in MODELS if kind not in LABEL_FREE])
    parser.add_argument("--workspace", help="keeps the fits, so that a second run resumes")
    parser.add_argument("--workers", type=int)
    options, rows = parser.parse_args(), []
    print(hardware(), end="\n\n")
    # Only the models that stop early give up one of the six training characters for validation.
    early = [k for k in options.kinds if is_network(k) and defaults_of(k).training.get("patience", True)]
    with tempfile.TemporaryDirectory() as folder:
        for kinds, share in (([kind for kind in options.kinds if kind not in early], 0), (early, 0.2)):
            if kinds:
                study = holdout("bci2-iib", validation=share) | {
                    "name": f"models-{share}",
                    "models": {k: k for k in kinds},
                }
                rows += p300lit.run(study, workspace=options.workspace or folder, workers=options.workers, report=False)
    cells = [
        [f"`{r['model']}`", f"{r['n_parameters']:,.0f}", r["auc"], f"{r['fit_seconds']:.1f}"]
        for r in rows
        if r["subject"] == "all"
    ]
    print_table(["Model", "Parameters", "AUC", "Seconds"], cells)


if __name__ == "__main__":
    main()
