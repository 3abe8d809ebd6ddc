"""Fetching a data set with Pooch, so that a broken transfer goes on and a wrong file is never kept."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from pathlib import Path

import pooch
import requests

from p300lit import __version__
from p300lit.data.downloads.catalogue import CATALOGUE, Published, folder_of
from p300lit.data.readers import READERS
from p300lit.errors import UserError, suggest
from p300lit.files import locked, read_json, write_json

log = logging.getLogger(__name__)
OnBytes = Callable[[str, int, int | None], None]  # the file, the bytes that are there, and all of them if known
_WHO = {"User-Agent": f"p300lit/{__version__}"}  # some servers refuse that of `requests`
_TIMEOUT, _CHUNK = 30, 2**16
_CHECKSUMS = ".checksums.json"


@dataclass(frozen=True)
class _Offer:
    urls: list[str]
    checksum: str | None = None  # the publisher's, as Pooch writes them


def fetch(name: str, mirror: str | None, on_bytes: OnBytes) -> Path:
    """The folder with the data set. Files that are there already are checked, and fetched again if they changed."""
    public = [source for source, reader in READERS.items() if reader.obtain]
    if name not in public:
        raise UserError(f"There is no data set '{name}'. {suggest(name, public)}")
    if name not in CATALOGUE:
        raise UserError(
            f"{name} is not fetched, since its organisers hand it out under terms that you must accept yourself. "
            f"{READERS[name].obtain} Then pass --set data.path=DIR."
        )
    published, folder = CATALOGUE[name], folder_of(name)
    folder.mkdir(parents=True, exist_ok=True)
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        offers, licence = _offers(published, mirror)
        log.info(f"Licence: {licence}\nPlease cite: {published.citation}")
        with locked(folder / ".lock"):
            for file, offer in offers.items():
                _fetch_file(name, folder / file, offer, on_bytes)
    except (requests.RequestException, ValueError) as error:
        raise UserError(
            f"{name} could not be fetched ({error}). Run the command again to go on, or do it by hand. "
            f"{READERS[name].obtain} The shipped studies look in {folder}, or take --set data.path=DIR."
        ) from error
    return folder


def _offers(published: Published, mirror: str | None) -> tuple[dict[str, _Offer], str]:
    """Where each file is, and the licence."""
    if published.doi and not mirror:
        return _from_dataverse(published)
    addresses = [mirror.rstrip("/")] if mirror else published.addresses
    offers = {file: _Offer([f"{address}/{file}" for address in addresses]) for file in published.files}
    return offers, published.licence


def _from_dataverse(published: Published) -> tuple[dict[str, _Offer], str]:
    (server,) = published.addresses
    query = {"persistentId": f"doi:{published.doi}"}
    response = requests.get(f"{server}/api/datasets/:persistentId", query, headers=_WHO, timeout=_TIMEOUT)
    response.raise_for_status()
    try:
        version = response.json()["data"]["latestVersion"]
        listed = {entry["dataFile"]["filename"]: entry["dataFile"] for entry in version["files"]}
        offers = {
            file: _Offer([f"{server}/api/access/datafile/{listed[file]['id']}"], f"md5:{listed[file]['md5']}")
            for file in published.files
        }
    except (KeyError, TypeError) as error:
        raise ValueError(f"the publisher's list of files lacks {error}") from error
    licence = version.get("license") or published.licence
    return offers, licence.get("name", published.licence) if isinstance(licence, dict) else licence


def _fetch_file(name: str, path: Path, offer: _Offer, on_bytes: OnBytes) -> None:
    """Where the publisher gives no checksum, the file must be of its kind, and is later held to its first checksum."""
    record = path.with_name(_CHECKSUMS)
    checksums = read_json(record) or {}
    checksum = offer.checksum or checksums.get(path.name)
    failure: Exception = ValueError("no address")
    for url in offer.urls:
        try:
            downloader = partial(_download, path, on_bytes)
            pooch.retrieve(url, checksum, path.name, path.parent, downloader=downloader)
            if not READERS[name].claims(path):
                path.unlink()
                raise ValueError(f"{url} gave something else than {path.name} of this data set")
        except (requests.RequestException, ValueError) as error:
            failure = error
        else:
            write_json(record, checksums | {path.name: f"sha256:{pooch.file_hash(str(path))}"})
            return
    raise failure


def _download(path: Path, on_bytes: OnBytes, url: str, output_file: str, _: object) -> None:
    """A downloader for Pooch that keeps what it has got, and asks only for the rest."""
    part = path.with_name(f".{path.name}.part")
    have = part.stat().st_size if part.exists() else 0
    headers = _WHO | {"Accept-Encoding": "identity"}  # so that the bytes which arrive are the file's
    if have:
        headers["Range"] = f"bytes={have}-"
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT) as response:
        if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            part.unlink(missing_ok=True)
        response.raise_for_status()
        if response.status_code != HTTPStatus.PARTIAL_CONTENT:
            have = 0
        length = response.headers.get("Content-Length")
        total = have + int(length) if length else None
        with part.open("ab" if have else "wb") as file:
            for chunk in response.iter_content(_CHUNK):
                have += file.write(chunk)
                on_bytes(path.name, have, total)
    if total is not None and have != total:
        raise ValueError(f"{url} ended after {have:,} of {total:,} bytes")
    part.replace(output_file)
