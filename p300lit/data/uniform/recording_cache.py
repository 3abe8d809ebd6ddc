"""Reading small recordings once, though they are surveyed, cut and checked in separate passes."""

from collections.abc import Iterator
from dataclasses import replace

from p300lit.data.recording import Item
from p300lit.data.settings import Data
from p300lit.data.uniform.recording import UniformRecording, read_uniform

MOST_BYTES = 32 * 2**20  # of signal; the items beyond are read in every pass


class Remembering:
    """`read_uniform` for one data set. Its callers may replace a run's fields, but not write into them."""

    def __init__(self) -> None:
        self._known: list[tuple[Item, list[UniformRecording]]] = []
        self._room = MOST_BYTES

    def __call__(self, item: Item, data: Data) -> Iterator[UniformRecording]:
        runs = next((cached for known, cached in self._known if known is item), None)
        if runs is not None:
            yield from map(replace, runs)
            return
        runs = []
        for run in read_uniform(item, data):
            self._room -= run.signal.nbytes
            runs = [*runs, replace(run)] if self._room >= 0 else []
            yield run
        if self._room >= 0:
            self._known.append((item, runs))
