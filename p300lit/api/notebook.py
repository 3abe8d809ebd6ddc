"""A stored study for a notebook: its tables as DataFrames, and its figures."""

import logging
from typing import TYPE_CHECKING

from p300lit.analysis.finding import find_study
from p300lit.analysis.results import result_rows
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ComparisonRow
from p300lit.api.paths import Where
from p300lit.errors import UserError, counted, listing, suggest
from p300lit.migrations import corrections_of
from p300lit.protocols import POOLED
from p300lit.tracking.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class OpenStudy:
    """What `open_study` gives, and describes. The constructor is not public."""

    def __init__(self, stored: StoredStudy) -> None:
        self._stored = stored

    def __repr__(self) -> str:
        facts = self._stored.facts
        data = counted(len(facts["data"]["subjects"]), "simulated subject" if facts["data"]["simulated"] else "subject")
        return f"<Study '{self._stored.name}': {data}; {listing(facts['models'], 4)}>"

    def results(self, *, datasets: bool = False) -> "pd.DataFrame":
        """The rows of `p300lit.results`."""
        import pandas as pd

        return pd.DataFrame(result_rows(self._stored, datasets=datasets))

    def trials(self) -> "pd.DataFrame":
        """The rows of `p300lit.trials`. There are none if nothing was searched."""
        import pandas as pd

        from p300lit.sweep.listing import TrialRow, trial_rows

        rows = trial_rows(self._stored) if self._stored.searched_models() else []
        return pd.DataFrame(rows, columns=list(TrialRow.__annotations__))

    def predictions(self) -> "pd.DataFrame":
        """The score of each test flash in each split."""
        from p300lit.analysis.predictions import prediction_table

        return prediction_table(self._stored)

    def compare(self, *, datasets: bool = False) -> "pd.DataFrame":
        """The paired tests of `results --compare`, with those over all subjects first."""
        import pandas as pd

        from p300lit.analysis.comparison import Comparisons
        from p300lit.analysis.set_effects import effect_rows

        if datasets:
            return pd.DataFrame(effect_rows(Comparisons(self._stored)))
        pairs = sorted(Comparisons(self._stored).pairs(), key=lambda pair: pair["subject"] != POOLED)
        return pd.DataFrame(pairs, columns=list(ComparisonRow.__annotations__))

    def plot(self, name: str = "ranking") -> "Figure":
        """A new figure of the report, by the name that its file has in an export."""
        from p300lit.report.page import figures_of

        figures = figures_of(self._stored)
        if name not in figures:
            raise UserError(f"The report has no figure '{name}'. {suggest(name, figures)}")
        return figures[name]


def open_study(study: Where, *, workspace: Where = "mlruns") -> OpenStudy:
    """Open a stored study, or a pack, to work with its tables and figures.

    Parameters
    ----------
    study : str or path
        The study's name, the file that defines it, or its pack.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.

    Returns
    -------
    OpenStudy
        Its `results()`, `trials()` and `compare()` are DataFrames of what the commands of these names print, and
        the first and the last take ``datasets=True`` for ``--datasets``.
        `predictions()` has a row for each test flash of each split, with `model`, `subject`, `calibration`, `fold`,
        `repeat`, `row` (the flash's number), `label` (-1 if unknown) and `score`. `plot(name)` gives one of the
        report's figures, such as 'ranking', 'roc' or 'erp', as a matplotlib Figure.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> study = {"name": "demo", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> rows = p300lit.run(study, {"data.runs": 1, "protocol.repeats": 2}, workers=1, report=False)
    >>> study = p300lit.open_study("demo")
    >>> study
    <Study 'demo': 1 simulated subject; lda>
    >>> study.predictions().groupby("repeat").size().tolist()
    [60, 60]
    """
    stored = find_study(Workspace(workspace), str(study))
    for warning in corrections_of(stored.facts):
        logging.getLogger(__name__).warning(warning)
    return OpenStudy(stored)
