"""Keeping all workers busy with the jobs of several scripts, such as those of a study's models."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any

from p300lit.workers.pool import Pool
from p300lit.workers.worker import Worker


@dataclass
class Job:
    """`taken` says whether another process is doing this very work, in which case other jobs go first."""

    work: Callable[[Worker], Any]
    taken: Callable[[], bool] | None = None
    result: Any = None


# A script yields batches of jobs, and goes on when all of a batch are done.
Script = Generator[list[Job], None, None]


@dataclass
class _Strand:
    script: Script
    waiting: deque[Job] = field(default_factory=deque)
    running: int = 0
    over: bool = False

    def next_job(self) -> Job | None:
        while not (self.waiting or self.running or self.over):
            batch = next(self.script, None)
            self.waiting, self.over = deque(batch or []), batch is None
        while self.waiting:
            job = self.waiting.popleft()
            taken, job.taken = job.taken, None
            if not (self.waiting and taken and taken()):
                self.running += 1
                return job
            self.waiting.append(job)
        return None


def _next_job(strands: Sequence[_Strand]) -> tuple[_Strand, Job] | None:
    for strand in strands:
        job = strand.next_job()
        if job:
            return strand, job
    return None


def drive(scripts: Sequence[Script], pool: Pool) -> None:
    """Run the scripts to their end. Earlier ones go first; later ones fill idle workers."""
    strands = [_Strand(script) for script in scripts]
    finished: queue.SimpleQueue[tuple[_Strand, Worker, BaseException | None]] = queue.SimpleQueue()
    busy: dict[Worker, threading.Thread] = {}

    def attend(strand: _Strand, job: Job, worker: Worker) -> None:
        try:
            job.result = job.work(worker)
            finished.put((strand, worker, None))
        except BaseException as error:
            finished.put((strand, worker, error))

    try:
        while not all(strand.over for strand in strands):
            for worker in (worker for worker in pool.available() if worker not in busy):
                claimed = _next_job(strands)
                if claimed is None:
                    break
                # The thread gets this one's context, which says on which device and under which names models train.
                busy[worker] = threading.Thread(target=copy_context().run, args=(attend, *claimed, worker), daemon=True)
                if pool.inline:
                    busy[worker].run()
                else:
                    busy[worker].start()
            with suppress(queue.Empty):
                strand, worker, error = finished.get(timeout=0.5 if busy else 0.01)
                strand.running -= 1
                del busy[worker]
                if error:
                    raise error
    finally:
        pool.close()
        for thread in busy.values():
            if thread.is_alive():
                thread.join(timeout=5)
