"""A worker process. It takes requests on its standard input, and exits the moment that closes."""

import gc
import importlib
import logging
import os
import pickle
import queue
import sys
import threading
import time
from typing import IO, Any

_INTERVAL = 0.1  # seconds


def send(pipe: IO[bytes], message: Any) -> None:
    data = pickle.dumps(message)
    pipe.write(len(data).to_bytes(8, "little") + data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes | None:
    """The next message, still pickled; None once the other side has gone."""
    size = int.from_bytes(pipe.read(8), "little")
    data = pipe.read(size)
    return data if size and len(data) == size else None


class _EpochReporter:
    """Sends a fit's curve to the parent, who says whether to stop. That takes milliseconds, so short epochs wait."""

    def __init__(self, replies: IO[bytes], inbox: queue.SimpleQueue[bytes]) -> None:
        self.replies, self.inbox = replies, inbox
        self.due = 0.0
        self.unsent: Any = None

    def __call__(self, curve: Any) -> bool:
        if time.monotonic() < self.due:
            self.unsent = curve
            return False
        self.unsent = None
        send(self.replies, ("epoch", curve))
        must_stop = pickle.loads(self.inbox.get())
        self.due = time.monotonic() + _INTERVAL
        return must_stop


def main() -> None:
    """The arguments are modules to import while there is nothing to do."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, a library that looks at the standard input as it loads hangs while a thread reads it (numpy#24290).
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever a model prints must not land among the replies
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        while (message := receive(requests)) is not None:
            inbox.put(message)
        os._exit(0)

    logging.getLogger("p300lit.training.hooks").disabled = True  # the parent warns once for all workers
    threading.Thread(target=listen, daemon=True).start()
    gc.set_threshold(100_000)  # as in the commands
    for module in sys.argv[1:]:
        importlib.import_module(module)
    reporter = _EpochReporter(replies, inbox)
    while True:
        task, is_watched = pickle.loads(inbox.get())
        reporter.unsent = None
        try:
            reply = ("done", task(reporter) if is_watched else task())
        except Exception as error:
            reply = ("error", error)
        try:
            send(replies, (*reply, reporter.unsent))
        except OSError:  # the pipe is broken, which Windows reports as an invalid argument
            os._exit(0)


if __name__ == "__main__":
    main()
