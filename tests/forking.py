"""Python processes that skip the seconds of imports, because they are forked from a server that has done them.

They are real processes, with their own id, environment, pipes, signals and exit code. Only their parent differs.
Outside Linux, where forking such libraries is unsafe, they are started in the usual way.
"""

import gc
import importlib
import os
import pickle
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from multiprocessing.connection import Client, Connection
from multiprocessing.reduction import recv_handle, send_handle
from pathlib import Path
from types import SimpleNamespace

import shortcuts

ADDRESS = "P300LIT_TEST_FORKS"
ORPHANS = "P300LIT_TEST_ORPHANS"  # with this variable, a process has to notice by itself that its caller has died
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
LATE_IMPORTS = (
    "torch._dynamo",
    "skops.io",
    "mlflow.cli",
    "mlflow.store.tracking.sqlalchemy_store",
    "mlflow.store.model_registry.sqlalchemy_store",
)


@contextmanager
def server():
    """One server for this process and all that it starts. It imports nothing until it is first asked to fork."""
    if sys.platform != "linux" or ADDRESS in os.environ:
        yield
        return
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := str(Path(folder, "forks")))
        listener.listen()
        command = [sys.executable, __file__, str(listener.fileno())]
        options = {"env": os.environ | ONE_THREAD, "pass_fds": [listener.fileno()], "start_new_session": True}
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, **options):
            listener.close()  # so that a dead server refuses its callers
            os.environ[ADDRESS] = address
            try:
                yield
            finally:
                del os.environ[ADDRESS]


def popen(command, **options):
    """Like `subprocess.Popen`, for a command that starts with this interpreter."""
    return (Forked if ADDRESS in os.environ else subprocess.Popen)(list(map(str, command)), **options)


def output_of(command, code=0, **options):
    process = popen(command, stdout=subprocess.PIPE, text=True, **options)
    output = process.communicate()[0]
    assert process.returncode == code, output
    return output


def anew(program):
    """The command for a program that imports p300lit again, and inherits only the libraries."""
    forget = "import sys; [sys.modules.pop(name) for name in list(sys.modules) if name.startswith('p300lit')]"
    return [sys.executable, "-c", f"{forget}\n{program}"]


def _run(command, env, capture_output, check):
    assert capture_output and not check
    return SimpleNamespace(stdout=popen(command, env=env, stdout=subprocess.PIPE).communicate()[0])


SUBPROCESS = SimpleNamespace(**vars(subprocess) | {"Popen": popen, "run": _run})  # takes the module's place


def fork_workers():
    """From now on, the processes that studies in this process start are forked too."""
    from p300lit.migrations import code_names
    from p300lit.workers import worker

    worker.subprocess = code_names.subprocess = SUBPROCESS


class Forked:
    """As much of `subprocess.Popen` as the tests and the pool use. Each process has a session of its own."""

    def __init__(self, command, stdin=None, stdout=None, stderr=None, text=False, env=None, cwd=None, **options):
        assert command[0] == sys.executable and options.keys() <= {"preexec_fn", "start_new_session", "creationflags"}
        self.args, self.returncode, self.stdin, self.stdout, self._lock = command, None, None, None, threading.Lock()
        theirs = [os.open(os.devnull, os.O_RDONLY) if stdin is None else None, None, None]
        if stdin == subprocess.PIPE:
            theirs[0], ours = os.pipe()
            self.stdin = os.fdopen(ours, "w" if text else "wb")
        if stdout == subprocess.PIPE:
            ours, theirs[1] = os.pipe()
            self.stdout = os.fdopen(ours, "r" if text else "rb")
        else:
            theirs[1] = os.dup(stdout.fileno() if stdout else 1)
        theirs[2] = os.dup(theirs[1] if stderr == subprocess.STDOUT else stderr.fileno() if stderr else 2)
        self._keeper = Client(os.environ[ADDRESS])
        for descriptor in theirs:
            send_handle(self._keeper, descriptor, None)
            os.close(descriptor)
        place, environment = Path(cwd or "").absolute(), dict(env or os.environ)
        self._keeper.send_bytes(pickle.dumps((command[1:], place, environment, options.get("preexec_fn"))))
        self.pid = self._keeper.recv()

    def poll(self):
        with self._lock:
            if self.returncode is None and self._keeper.poll():
                self.returncode = self._keeper.recv()
        return self.returncode

    def wait(self):
        while self.poll() is None:
            self._keeper.poll(0.1)
        return self.returncode

    def communicate(self, timeout=None):
        output = []
        reader = threading.Thread(target=lambda: output.append(self.stdout.read()), daemon=True)
        reader.start()
        reader.join(timeout)
        if not output:
            raise subprocess.TimeoutExpired(self.args, timeout)
        with self:
            return output[0], None

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for pipe in filter(None, (self.stdin, self.stdout)):
            pipe.close()
        self.wait()


def _load():
    gc.set_threshold(100_000)
    import p300lit

    own = [module.name for module in pkgutil.walk_packages(p300lit.__path__, "p300lit.")]
    for name in (*own, *LATE_IMPORTS):
        if name != "p300lit.__main__":
            importlib.import_module(name)
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()  # as its first call does
    shortcuts.take()
    assert threading.active_count() == 1, "a fork would inherit the locks that other threads hold"
    gc.freeze()


def _serve(listener):
    """Returns only in a forked process, with its job."""
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        if "p300lit" not in sys.modules:
            _load()
            signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        with Connection(listener.accept()[0].detach()) as caller:
            if not os.fork():
                listener.close()
                return _keep(caller)
    os._exit(0)


def _keep(caller):
    """Fork the process, and stay behind to report its exit code. It is killed if its caller forgets it or dies."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number in range(3):
        os.dup2(descriptor := recv_handle(caller), number)
        os.close(descriptor)
    job = pickle.loads(caller.recv_bytes())
    if not (pid := os.fork()):
        os.setsid()
        return job
    try:
        for number in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
        if ORPHANS not in job[2]:
            threading.Thread(target=lambda: (caller.poll(None), os.kill(pid, signal.SIGKILL)), daemon=True).start()
        caller.send(pid)
        caller.send(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def _become(words, place, environment, prepare, libraries):
    """Do what `python *words` would."""
    os.chdir(place)
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, number in (("stdout", 1), ("stderr", 2)):  # the old ones were opened on other kinds of file
        setattr(sys, name, os.fdopen(number, "w", 1, errors="backslashreplace", closefd=False))
    first = [] if words[0] == "-P" else [place if words[0] in ("-m", "-c") else Path(words[0]).parent]
    given = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    sys.path[:] = [str(Path(folder).absolute()) for folder in (*first, *given, *libraries)]
    importlib.invalidate_caches()
    fork_workers()
    if prepare:
        prepare()
    match words[words[0] == "-P" :]:
        case ["-m", module, *rest]:
            sys.argv = [module, *rest]
            if not hasattr(sys.modules.get(module), "__path__"):
                sys.modules.pop(module, None)  # runpy warns of a module that is loaded already
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        case ["-c", program, *rest]:
            sys.argv = ["-c", *rest]
            exec(program, {"__name__": "__main__"})
        case script:
            sys.argv = script
            runpy.run_path(script[0], run_name="__main__")


if __name__ == "__main__":
    _become(*_serve(socket.socket(fileno=int(sys.argv[1]))), libraries=sys.path[1:])
