"""The services of docker/compose.yaml as plain processes on loopback, started by the same commands."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import forking
import yaml
from helpers import free_port, need, wait_for

DOCKER = Path(__file__).parents[2] / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
COMPOSE |= yaml.safe_load((DOCKER / "study.yaml").read_text())["services"]
PASSWORD = "s3cret-pass"


class Services:
    def __init__(self):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
        self.postgres_bin = Path(need(found[-1], "PostgreSQL")).parent
        self.folder = Path(tempfile.mkdtemp())
        self.ports = {port: str(free_port()) for port in ("5432", "5000", "8786")}
        self.processes = {}
        self.user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        if self.user:
            shutil.chown(self.folder, self.user)

    def local(self, text, **ports):
        """The compose file's text, with its hosts, ports, volume and secret replaced by ours."""
        text = re.sub(r"\b(postgres|mlflow|scheduler)(?=:\d)|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(r"\b(5432|5000|8786|8790)\b", lambda port: (self.ports | ports)[port[0]], text)
        return re.sub(r"\$\{POSTGRES_PASSWORD.*", PASSWORD, text).replace("/artifacts", str(self.folder / "artifacts"))

    def _postgres(self, program, *words):
        command = [self.postgres_bin / program, *words]
        subprocess.run(command, user=self.user, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)

    def create_postgres(self):
        (self.folder / "password").write_text(PASSWORD)
        self._postgres(
            "initdb", "db", "--username=p300lit", "--auth=scram-sha-256", "--pwfile=password", "--no-sync", "-E", "UTF8"
        )
        self.start_postgres()
        url = self.local(f"postgresql://p300lit:{PASSWORD}@postgres:5432/postgres")
        subprocess.run([self.postgres_bin / "psql", url, "-qf", DOCKER / "databases.sql"], check=True)

    def start_postgres(self):
        options = self.local("-h 127.0.0.1 -p 5432 -k ''")
        self._postgres("pg_ctl", "start", "-D", "db", "-l", "log", "-o", options)

    def stop_postgres(self):
        self._postgres("pg_ctl", "stop", "-D", "db", "-m", "fast")

    def start(self, name, number=""):
        """Start a service, and return a call that waits until its health check passes."""
        service, ports = COMPOSE[name], {"8790": str(free_port())}
        environment = os.environ | {key: self.local(value) for key, value in service.get("environment", {}).items()}
        environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command, check = (
            [self.local(word, **ports) for word in words]
            for words in (service["command"], service["healthcheck"]["test"][1:])
        )
        command += ["--host", "127.0.0.1"] * (name == "worker")
        with (self.folder / f"{name}{number}.log").open("w") as log:
            script = shutil.which(command[0], path=environment["PATH"])
            options = {"env": environment, "stdout": log, "stderr": log, "start_new_session": True, "cwd": self.folder}
            process = forking.popen([sys.executable, script, *command[1:]], **options)
        self.processes[f"{name}{number}"] = process

        def healthy():
            assert process.poll() is None, Path(log.name).read_text()
            return subprocess.run(check, env=environment, capture_output=True).returncode == 0

        return lambda: wait_for(healthy, every=1)

    def kill(self, name):
        process = self.processes.pop(name)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def close(self):
        for name in list(self.processes):
            self.kill(name)
        with suppress(subprocess.CalledProcessError):
            self.stop_postgres()
        shutil.rmtree(self.folder)
