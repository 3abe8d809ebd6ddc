"""All that knows of earlier releases. Stored work is upgraded as it is opened, so the rest knows one format.

Other packages import from here alone.
"""

from p300lit.migrations.code_names import former_names, read_aliases, stored_name
from p300lit.migrations.defaults import CURRENT, Edition, edition_of, stated_preprocessing
from p300lit.migrations.marks import Marks
from p300lit.migrations.outdated import (
    NOTED_MESSAGES,
    corrections_of,
    is_outdated,
    notes_on,
    stopping_methods,
    subjects_by_index,
    with_settled_notes,
)
from p300lit.migrations.readings import open_dataset
from p300lit.migrations.studies import upgraded_folder, with_inherited_facts
from p300lit.migrations.trials import sampler_seed
from p300lit.migrations.unchecked_fits import was_tested_otherwise
from p300lit.migrations.views import FORMER_VIEW

__all__ = [
    "CURRENT",
    "FORMER_VIEW",
    "NOTED_MESSAGES",
    "Edition",
    "Marks",
    "corrections_of",
    "edition_of",
    "former_names",
    "is_outdated",
    "notes_on",
    "open_dataset",
    "read_aliases",
    "sampler_seed",
    "stated_preprocessing",
    "stopping_methods",
    "stored_name",
    "subjects_by_index",
    "upgraded_folder",
    "was_tested_otherwise",
    "with_inherited_facts",
    "with_settled_notes",
]
