"""`p300lit download`, against a server on loopback that stands for the publishers. Its files are simulated."""

import hashlib
import io
import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import p300lit
from p300lit.data.downloads.catalogue import CATALOGUE

GTN = "/api/access/datafile/7"


def as_mat(variables):
    savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.asked.append((path, self.headers.get("Range")))
        if self.headers["User-Agent"] != f"p300lit/{p300lit.__version__}":
            self.send_error(403)
            return
        if path not in server.files:
            self.send_error(404)
            return
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.takes_ranges else 0
        body = server.files[path][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: server.breaks_after.pop(path, None)])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Every address of the catalogue leads to it."""
    rng = np.random.default_rng(0)
    epochs = as_mat({name: rng.normal(0, 10, (10, 3, 1200)) for name in ("allTargetData", "allNonTargetData")})
    listed = {"dataFile": {"filename": "VarekaGTNEpochs.mat", "id": 7, "md5": hashlib.md5(epochs).hexdigest()}}
    listing = {"data": {"latestVersion": {"license": {"name": "The test's licence"}, "files": [listed]}}}
    with ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.url, server.asked, server.breaks_after = f"http://127.0.0.1:{server.server_port}", [], {}
        server.takes_ranges = True
        server.files = {GTN: epochs, "/api/datasets/:persistentId": json.dumps(listing).encode()}
        server.files |= {f"/new/s{n}.mat": as_mat({f"s{n}": {"train": rng.normal(size=(11, 9))}}) for n in range(1, 11)}
        for name, published in CATALOGUE.items():
            addresses = (server.url,) if published.doi else (f"{server.url}/old", f"{server.url}/new")
            monkeypatch.setitem(CATALOGUE, name, replace(published, addresses=addresses))
        monkeypatch.setenv("P300LIT_DOWNLOADS", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_set_is_fetched_only_when_asked_for_and_then_found_by_its_source(server, cli):
    assert "`p300lit download gtn`" in cli("run", "vareka2021", code=2).stderr
    assert server.asked == []
    result = cli("download", "gtn")
    assert "The test's licence" in result.stderr and "10.1038/sdata.2016.121" in result.stderr
    assert Path(result.stdout.strip(), "VarekaGTNEpochs.mat").read_bytes() == server.files[GTN]
    assert len(p300lit.read([], source="gtn")) == 20
    cli("download", "gtn")
    assert [path for path, _ in server.asked].count(GTN) == 1


@pytest.mark.parametrize("takes_ranges", [True, False])
def test_a_broken_transfer_goes_on(server, cli, takes_ranges):
    server.takes_ranges, server.breaks_after[GTN] = takes_ranges, 3 * 2**16
    assert "Run the command again" in cli("download", "gtn", code=2).stderr
    assert not Path("cache/gtn/VarekaGTNEpochs.mat").exists()
    cli("download", "gtn")
    assert server.asked[-1] == (GTN, f"bytes={3 * 2**16}-")
    assert Path("cache/gtn/VarekaGTNEpochs.mat").read_bytes() == server.files[GTN]


def test_a_file_that_fails_the_publishers_checksum_is_not_kept(server, cli):
    server.files[GTN] = server.files[GTN][:-1] + b"x"
    said = cli("download", "gtn", code=2).stderr
    assert "MD5" in said and "by hand" in said and "10.7910/DVN/G9RRLN" in said
    assert not list(Path("cache/gtn").glob("*.mat*"))


def test_the_next_address_is_tried_and_a_damaged_file_is_fetched_again(server, cli):
    assert "CC BY-NC-ND" in cli("download", "bnci2015-003").stderr
    damaged = Path("cache/bnci2015-003/s4.mat")
    damaged.write_bytes(damaged.read_bytes()[:-1] + b"x")
    server.asked.clear()
    cli("download", "bnci2015-003", "--mirror", f"{server.url}/new/")
    assert server.asked == [("/new/s4.mat", None)]
    assert damaged.read_bytes() == server.files["/new/s4.mat"]


@pytest.mark.parametrize("answer", [None, b"<html>Please sign in</html>"], ids=["missing", "a page"])
def test_a_wrong_or_missing_file_ends_in_directions_and_a_part_is_no_data_set(server, cli, answer):
    del server.files["/new/s3.mat"]
    if answer:
        server.files["/new/s3.mat"] = answer
    said = cli("download", "bnci2015-003", code=2).stderr
    assert "s3.mat" in said and "by hand" in said
    assert sorted(path.name for path in Path("cache/bnci2015-003").glob("*.mat")) == ["s1.mat", "s2.mat"]
    with pytest.raises(p300lit.UserError, match="path is not set"):
        p300lit.read([], source="bnci2015-003")


def test_sets_with_terms_and_unknown_ones_are_not_asked_for(server, cli):
    assert "terms that you must accept" in cli("download", "bci3-ii", code=2).stderr
    assert "Did you mean 'bnci2015-003'" in cli("download", "bnci2015", code=2).stderr
    assert server.asked == []
