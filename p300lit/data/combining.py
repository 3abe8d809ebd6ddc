"""Several data sets as one: each read with its own settings, and all on the first one's electrodes."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from p300lit.data.description.survey import chosen_recordings
from p300lit.data.readers.sources import find_items
from p300lit.data.recording import Item, Membership
from p300lit.data.settings import Data


def title(data: Data) -> str:
    """What a data set is called beside others."""
    if data.path:
        parts = [part for part in Path(data.path[0]).parts if not set(part) & set("*?[")]
    else:
        parts = []
    return data.name or data.dataset or (Path(parts[-1]).stem if parts else "") or data.source


def all_items(data: Data) -> list[Item]:
    if not data.more:
        return find_items(data)
    sets = [data, *data.more]
    titles, items = [title(one) for one in sets], [find_items(one) for one in sets]
    channels = cache(lambda: next(chosen_recordings(items[0], data)).channels)
    found = []
    for i, (one, name, set_items) in enumerate(zip(sets, titles, items, strict=True)):
        name = name if titles.count(name) == 1 else f"{name}{i + 1}"
        member = Membership(f"{name}-", one, channels if i else None)
        found += [replace(item, name=f"{name}/{item.name}", member=member) for item in set_items]
    return found
