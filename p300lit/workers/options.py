"""The pool and the device that a command's options ask for."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from p300lit.models.devices import training_on
from p300lit.workers.cluster import DaskPool
from p300lit.workers.pool import Pool, default_workers


@contextmanager
def open_pool(workers: int | None, device: str | None, scheduler: str | None, cache: Path) -> Iterator[Pool]:
    """`cache` is a folder that Dask's workers share with this process."""
    if scheduler:
        with closing(DaskPool(scheduler, cache, workers)) as cluster, training_on(device, cluster.devices()):
            yield cluster
        return
    with training_on(device), closing(Pool(default_workers() if workers is None else workers)) as pool:
        pool.start()
        yield pool
