"""Serving a workspace in the MLflow UI and the Optuna dashboard."""

from p300lit.tracking.mlflow_adapter import SILENT, quietly

# isort: split
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import entry_points
from typing import Any

import psutil

from p300lit.errors import UserError, redact, require
from p300lit.tracking.experiments import Home, tracking_uri
from p300lit.tracking.outages import connect
from p300lit.tracking.server_app import APP_NAME
from p300lit.tracking.trials import storage_url
from p300lit.tracking.views import PREFIX, TRAINING_MODE, VIEW
from p300lit.tracking.workspace import Workspace

HOST = "127.0.0.1"
Served = tuple[str, Callable[[], object]]  # a link, and a call that waits for the server to end
# The URL travels in the environment, since any user of the machine can read a command line.
_DASHBOARD = (
    "import os, sys, optuna_dashboard as d; d.run_server(os.environ['OPTUNA_STORAGE'], sys.argv[1], int(sys.argv[2]))"
)


def _free_port(wanted: int | None, usual: int) -> int:
    for port in [wanted] if wanted else range(usual, usual + 50):
        with socket.socket() as probe, suppress(OSError):
            # On Windows this option would let the probe share a busy port.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, int(os.name != "nt"))
            probe.bind((HOST, port))
            return port
    raise UserError(f"Port {wanted or usual} is in use. Choose another with --port.")


@contextmanager
def _server(arguments: list[str], environment: dict[str, str], port: int) -> Iterator[subprocess.Popen[bytes]]:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            [sys.executable, *arguments], env=os.environ | environment, stdout=output, stderr=output
        )
        try:
            while process.poll() is None:
                with suppress(OSError), direct.open(f"http://{HOST}:{port}/", timeout=5):
                    break
                time.sleep(0.2)
            else:
                output.seek(0)
                raise UserError(f"The server did not start:\n{redact(output.read().decode(errors='replace')[-1500:])}")
            yield process
        finally:
            with suppress(psutil.Error):
                family = [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]
                for member in family:
                    with suppress(psutil.Error):
                        member.terminate()
                for member in psutil.wait_procs(family, timeout=5)[1]:
                    member.kill()


def study_experiment(workspace: Workspace, uri: str | None, study: str) -> Any:
    """The study's experiment, or None if the store lacks it or has it deleted."""
    with quietly():
        found = connect(lambda: Home(workspace, uri, study).find(), f"The MLflow store {uri or workspace.root}")
    if found and found.lifecycle_stage == "active":
        return found
    return None


def runs_link(server: str, experiment: Any) -> str:
    """The address of the experiment's first view."""
    if experiment:
        place = f"experiments/{experiment.experiment_id}/runs"
    else:
        place = "experiments"
    if experiment and PREFIX + VIEW in experiment.tags:
        view = f"&viewStateShareKey={VIEW}"
    else:
        view = ""
    return f"{server}#/{place}?{TRAINING_MODE}{view}"


@contextmanager
def mlflow_ui(workspace: Workspace, uri: str | None, study: str, port: int | None) -> Iterator[Served]:
    """A server on loopback, and the link to the study. An MLflow server needs no second one."""
    experiment = study_experiment(workspace, uri, study)
    if uri and uri.startswith("http"):
        yield runs_link(re.sub(r"//.*@", "//", uri).rstrip("/") + "/", experiment), lambda: None
        return
    port, store = _free_port(port, 5000), tracking_uri(workspace, uri)
    arguments = ["-m", "mlflow", "server", "--host", HOST, "--port", str(port), "--workers", "1"]
    arguments += ["--artifacts-destination", str(workspace.artifacts)]
    has_first_page = bool(entry_points(group="mlflow.app", name=APP_NAME))  # it comes with the installation
    arguments += ["--app-name", APP_NAME] if has_first_page else []
    environment = SILENT | {
        "MLFLOW_BACKEND_STORE_URI": store,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }
    with _server(arguments, environment, port) as process:
        yield runs_link(f"http://{HOST}:{port}/", experiment), process.wait


@contextmanager
def optuna_ui(workspace: Workspace, url: str | None, port: int | None, search: int | None = None) -> Iterator[Served]:
    """The link leads to the Optuna study with the id `search`, or else to the list of all."""
    require("optuna_dashboard", "dashboard")
    place = "" if search is None else f"/studies/{search}"
    port = _free_port(port, 8080)
    with _server(["-c", _DASHBOARD, HOST, str(port)], {"OPTUNA_STORAGE": storage_url(workspace, url)}, port) as process:
        yield f"http://{HOST}:{port}/dashboard{place}", process.wait
