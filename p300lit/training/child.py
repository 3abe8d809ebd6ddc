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


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, a library that looks at the standard input as it loads hangs while a thread reads it (numpy#24290).
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever a model prints must not land among the replies
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        while (message := receive(requests)) is not None:
            inbox.put(message)
        os._exit(0)

    due, unsent = 0.0, None

    def on_epoch(curve: Any) -> bool:
        """Short epochs are reported several at a time, since the answer takes milliseconds."""
        nonlocal due, unsent
        if (unsent := curve if time.monotonic() < due else None) is not None:
            return False
        send(replies, ("epoch", curve))
        stop, due = pickle.loads(inbox.get()), time.monotonic() + _INTERVAL
        return stop

    logging.getLogger("p300lit.training.hooks").disabled = True  # the parent warns once for all workers
    threading.Thread(target=listen, daemon=True).start()
    gc.disable()  # the libraries' objects live to the end, and looking for garbage among them takes half a second
    for module in sys.argv[1:]:
        importlib.import_module(module)
    gc.freeze()
    gc.enable()
    while True:
        store, method, arguments, watched = pickle.loads(inbox.get())
        try:
            reply = ("done", getattr(store, method)(*arguments, *([on_epoch] if watched else [])))
        except Exception as error:
            reply = ("error", error)
        try:
            send(replies, (*reply, unsent))
            unsent = None
        except OSError:  # the pipe is broken, which Windows reports as an invalid argument
            os._exit(0)


if __name__ == "__main__":
    main()
