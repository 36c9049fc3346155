"""A bucket, or any other place that fsspec reads, as a collection."""

import errno
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from datasets_catalog.audio.listing import ListingFilter, is_audio_name
from datasets_catalog.base.errors import AudioError, DataError, TacetError, UsageError
from datasets_catalog.unlabeled.collection import (
    CHANGED,
    FilteredCollection,
    ListedFile,
    stat_file,
    temporary_copy,
)

_S3 = ("s3", "s3a")
_PAGE_KEYS = 1000
_BLOCK_BYTES = 8 << 20
_ETAG_KEYS = ("ETag", "etag", "md5Hash", "crc32c", "blob_id", "sha")
_TIME_KEYS = ("LastModified", "last_modified", "mtime", "updated", "modify", "created")
_SECRET_PARTS = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@|\?[\w-]+=\S*")


def scheme_of(location: object) -> str | None:
    """Return the scheme of a URL in lower case, or None for a path."""
    found = re.match(r"([A-Za-z][\w+.-]+)://", str(location))
    return found[1].lower() if found else None


def has_secret(url: str, may_have_query: bool = False) -> bool:
    """Tell whether an address holds a password, a token, or a query such as a signature.

    A secret key may hold a slash. A web address's user is a token, as a rule.
    """
    password = re.match(r"[^/]*//[^/@]*:(?!\d+(/|$))[^@]*@|https?://[^/]*@", url, re.I)
    return bool(password or (not may_have_query and re.search(r"\?[\w-]+=", url)))


def _locate(url: str) -> tuple[Any, str]:
    """Return a URL's fsspec file system, which finds its own credentials, and the path in it."""
    import fsspec

    scheme, (host, _, rest) = scheme_of(url), url.partition("://")[2].partition("/")
    if scheme not in fsspec.available_protocols():
        raise UsageError(f"No kind of collection reads {scheme}:// addresses.")
    try:
        system, root = fsspec.url_to_fs(f"{scheme}://{host}/", use_listings_cache=False)
    except ImportError as error:
        advice = "`pip install s3fs`" if scheme in _S3 else error
        raise UsageError(f"{scheme}:// addresses need another package: {advice}.") from error
    return system, f"{root.rstrip('/')}/{rest}"


@contextmanager
def as_os_errors(url: str) -> Iterator[None]:
    """Turn the errors of any client library into `OSError`, with no secret in the message."""
    try:
        yield
    except TacetError:
        raise
    except Exception as error:
        if isinstance(error, FileNotFoundError):
            raise FileNotFoundError(errno.ENOENT, "No such file or bucket", url) from None
        told = getattr(error, "strerror", None) or str(error) or type(error).__name__
        reason = _SECRET_PARTS.sub("", told).partition("\n")[0].rstrip(".")
        code = errno.EACCES if isinstance(error, PermissionError) else errno.EIO
        raise OSError(code, reason, url) from None


@contextmanager
def fetching(path: str) -> Iterator[None]:
    """Turn a missing or forbidden file into an `AudioError`, and an outage into a `DataError`."""
    try:
        with as_os_errors(path):
            yield
    except (FileNotFoundError, PermissionError) as error:
        raise AudioError(path, f"it cannot be fetched ({error.strerror})") from None
    except OSError as error:
        raise DataError(
            f"Cannot fetch {path} ({error.strerror}): run the command again when its storage "
            "answers, or leave it out with --exclude. No work is lost."
        ) from None


def _listed(url: str, details: Mapping[str, Any]) -> ListedFile:
    """Make a `ListedFile` of what fsspec tells of a file, which differs from server to server."""
    etag = next((str(details[key]).strip('"') for key in _ETAG_KEYS if details.get(key)), None)
    time = next((details[key] for key in _TIME_KEYS if details.get(key)), 0)
    if isinstance(time, datetime):
        time = time.timestamp()
    elif isinstance(time, str):  # in a server's own form, which still shows a change
        etag, time = etag or time, 0
    return ListedFile(url, details.get("size") or details.get("Size") or 0, int(time * 1e9), etag)


def stat_any(location: str) -> ListedFile | None:
    """List one local or remote file, or give None for a remote folder."""
    if not scheme_of(location):
        return stat_file(location)
    with as_os_errors(location):
        system, path = _locate(location)
        details = system.info(path)
    return None if details["type"] == "directory" else _listed(location, details)


def list_folder(url: str) -> dict[str, ListedFile]:
    """List the files that lie directly in a remote folder, by URL."""
    with as_os_errors(url):
        system, path = _locate(url)
        files = [each for each in system.ls(path, detail=True) if each["type"] != "directory"]
    listed = (_listed(f"{url}/{each['name'].rpartition('/')[2]}", each) for each in files)
    return {file.path: file for file in listed}


def open_file(location: str) -> IO[bytes]:
    """Open a local or remote file. Of a remote one, only the ranges that are read are fetched."""
    if not scheme_of(location):
        return Path(location).open("rb")
    system, path = _locate(location)
    return system.open(path, "rb", block_size=_BLOCK_BYTES)


def fetched(file: ListedFile) -> AbstractContextManager[Path]:
    """Lend a remote file as a temporary one, unless it has changed since it was listed."""

    def blocks() -> Iterator[bytes]:
        with fetching(file.path), open_file(file.path) as source:
            yield from iter(lambda: source.read(_BLOCK_BYTES), b"")
            now = stat_any(file.path)
        # Some servers tell less of one file than in a listing.
        if not now or now.size_bytes != file.size_bytes or len({now.etag, file.etag} - {None}) > 1:
            raise AudioError(file.path, CHANGED)

    return temporary_copy(file, blocks())


class RemoteCollection(FilteredCollection):
    """The audio files below a URL, which has no slash at its end, or the one file at that URL."""

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """List the remote files that `chosen` takes."""
        url, name = self.location, self.location.rpartition("/")[2]
        if is_audio_name(name, videos=True) and (file := stat_any(url)):
            yield from [file] if chosen.takes(name, url) else []
            return
        with as_os_errors(url):
            for inner, details in (_s3_files if scheme_of(url) in _S3 else _walked_files)(url):
                if inner.rpartition("/")[2] and chosen.takes_path(inner, f"{url}/{inner}"):
                    yield _listed(f"{url}/{inner}", details)

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        """Download a file to a temporary one, for use in a `with` block."""
        return fetched(file)


def _s3_files(url: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield each key below an S3 prefix with its details. s3fs's `find` would hold all at once."""
    system, (bucket, _, prefix) = _locate(url)[0], url.partition("://")[2].partition("/")
    prefix = prefix and f"{prefix}/"
    request = {"Bucket": bucket, "Prefix": prefix, "MaxKeys": _PAGE_KEYS}
    while True:
        page = system.call_s3("list_objects_v2", **request, **system.req_kw)
        yield from ((each["Key"].removeprefix(prefix), each) for each in page.get("Contents", ()))
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]


def _walked_files(url: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the relative path and the details of each file below a remote folder."""
    system, root = _locate(url)
    found = []
    for folder, _, files in system.walk(root, detail=True, on_error="raise"):
        inner = folder.strip("/").removeprefix(root.strip("/"))
        found += [(f"{inner}/{name}".lstrip("/"), details) for name, details in files.items()]
    yield from sorted(found, key=lambda pair: pair[0])
