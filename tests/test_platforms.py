"""Other systems, as far as mocks can stand in for them."""

import errno
import io
import json
import os
import shutil
import sys
import threading
from pathlib import Path, PureWindowsPath

import pytest
import yaml
from filelock import FileLock

from p300lit import files
from p300lit.cli.console import guarded, print_json
from p300lit.data.epoching import cache
from p300lit.data.readers import paths
from p300lit.errors import UserError


def test_a_file_system_without_locks_is_refused(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.raises(UserError, match="cannot lock files"), files.locked(tmp_path / "a.lock"):
        pass
    assert not list(tmp_path.iterdir())


def test_a_long_wait_for_a_lock_is_told(tmp_path, monkeypatch):
    told, other = [], FileLock(tmp_path / "a.lock", thread_local=False)
    monkeypatch.setattr(files, "QUIET_WAIT", 0.02)
    monkeypatch.setattr(files.log, "warning", lambda text: (told.append(text), other.release()))
    other.acquire()
    assert files._is_open_here(tmp_path / "a.lock") and not files._is_open_here(tmp_path / "b.lock")
    monkeypatch.setattr(files, "_is_open_here", lambda path: False)  # as if another process held it
    watchdog = threading.Timer(20, other.release)
    watchdog.start()
    with files.locked(tmp_path / "a.lock"):
        watchdog.cancel()
        assert files.is_locked(tmp_path / "a.lock")
    assert str(tmp_path / "a.lock") in told[0]
    assert not files.is_locked(tmp_path / "a.lock")


def test_on_windows_a_file_in_use_is_replaced_once_it_is_free(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 2, Path.replace

    def grudging(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(files, "WINDOWS", True)
    monkeypatch.setattr(Path, "replace", grudging)
    files.write_json(tmp_path / "a.json", 1)
    assert (files.read_json(tmp_path / "a.json"), refusals) == (1, [])


def test_on_windows_no_name_is_a_device(monkeypatch):
    monkeypatch.setattr(files, "WINDOWS", True)
    names = [files.safe_name(name) for name in ("aux", "AUX", "con", "com1", "aux_", "console")]
    assert not {name.partition(".")[0] for name in names} & {"aux", "con", "com1"}
    assert (len(set(names)), names[-1]) == (6, "console")


def test_a_temporary_cache_that_is_still_mapped_goes_at_exit(monkeypatch):
    at_exit = []
    monkeypatch.setattr(cache.atexit, "register", lambda *call: at_exit.append(call))
    with monkeypatch.context() as patched:
        patched.setattr(shutil, "rmtree", lambda *_, **__: None)
        with cache.temporary_cache() as first:
            pass
    assert first.exists()
    ((remove, folder),) = at_exit
    remove(folder)
    assert not first.exists()


def test_windows_paths_on_two_drives_and_with_backslashes(monkeypatch):
    class Absolute(PureWindowsPath):
        def absolute(self):
            return self

    found = [Absolute(r"C:\eeg\ann\1.edf"), Absolute(r"D:\eeg\ann\1.edf")]
    with monkeypatch.context() as patched:
        patched.setattr(paths, "Path", Absolute)
        patched.setattr(os, "sep", "\\")
        names, ids = paths.short_names(found), paths.ids_from_pattern(found[0], r"{subject}\{run}.edf")
    assert (names, ids) == (["C/eeg/ann/1.edf", "D/eeg/ann/1.edf"], {"subject": "ann", "run": "1"})


@pytest.mark.parametrize("stated", ["", "cp1252"])
def test_output_survives_a_code_page(monkeypatch, stated):
    monkeypatch.setenv("PYTHONIOENCODING", stated)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    guarded(lambda: (print_json("Vařeka"), print("Vařeka")))()
    first, second = stream.buffer.getvalue().decode(stated or "utf-8").splitlines()
    assert (json.loads(first), second) == ("Vařeka", r"Va\u0159eka" if stated else "Vařeka")


def test_compose_builds_each_image_once():
    services = yaml.safe_load((Path(__file__).parents[1] / "docker" / "compose.yaml").read_bytes())["services"].values()
    assert [service["image"] for service in services if "build" in service] == ["p300lit"]
    assert all(service["pull_policy"] == "never" for service in services if service["image"] == "p300lit")


def test_compose_takes_a_relative_folder_of_recordings_from_the_root():
    docker = Path(__file__).parents[1] / "docker"
    (included,) = yaml.safe_load((docker / "compose.yaml").read_bytes())["include"]
    assert "${P300LIT_DATA" in (docker / included["path"]).read_text()
    assert (docker / included["project_directory"]).resolve() == docker.parent.resolve()
