"""A bucket, or any other place that fsspec reads, as a collection."""

import errno
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from datasets_catalog.audio.listing import ListingFilter
from datasets_catalog.base.errors import AudioError, DataError, TacetError, UsageError
from datasets_catalog.unlabeled.collection import (
    CHANGED,
    FilteredCollection,
    ListedFile,
    temporary_copy,
)

_S3 = ("s3", "s3a")
_PAGE_KEYS = 1000
_BLOCK_BYTES = 8 << 20
_MAX_DEPTH = 64  # a server's links may lead in a circle
_ETAG_KEYS = ("ETag", "etag", "md5Hash", "crc32c", "blob_id", "sha")
_TIME_KEYS = ("LastModified", "last_modified", "mtime", "updated", "modify", "created")
_SECRET_PARTS = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@|\?[\w-]+=\S*")

Details = Mapping[str, Any]
"""What fsspec tells of a file."""


def scheme_of(location: object) -> str | None:
    """None for a path."""
    found = re.match(r"([A-Za-z][\w+.-]+)://", str(location))
    return found[1].lower() if found else None


def has_password(url: str) -> bool:
    """A secret key may hold a slash. A web address's user is a token, as a rule."""
    return bool(re.match(r"[^/]*//[^/@]*:(?!\d+(/|$))[^@]*@|https?://[^/]*@", url, re.I))


def has_query(url: str) -> bool:
    """That is where a signed address has its signature."""
    return bool(re.search(r"\?[\w-]+=", url))


def _locate(url: str) -> tuple[Any, str]:
    """The file system, which finds its own credentials, and the path in it."""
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
    """Each client library has errors of its own, and has done its retries by now."""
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


def _listed(url: str, details: Details) -> ListedFile:
    etag = next((str(details[key]).strip('"') for key in _ETAG_KEYS if details.get(key)), None)
    time = next((details[key] for key in _TIME_KEYS if details.get(key)), 0)
    if isinstance(time, datetime):
        time = time.timestamp()
    elif isinstance(time, str):  # in a server's own form, which still shows a change
        etag, time = etag or time, 0
    return ListedFile(url, details.get("size") or details.get("Size") or 0, int(time * 1e9), etag)


def look_at_object(url: str) -> ListedFile | None:
    """None if it is a folder."""
    with as_os_errors(url):
        system, path = _locate(url)
        details = system.info(path)
    return None if details["type"] == "directory" else _listed(url, details)


def list_folder(url: str) -> dict[str, ListedFile | None]:
    """What lies directly in a folder, by name. A subfolder is None."""
    with as_os_errors(url):
        system, path = _locate(url)
        entries = system.ls(path, detail=True)
    found = {}
    for details in entries:
        if (whole := details["name"].rstrip("/")) != path.rstrip("/"):
            name, is_folder = whole.rpartition("/")[2], details["type"] == "directory"
            found[name] = None if is_folder else _listed(f"{url}/{name}", details)
    return dict(sorted(found.items()))


def open_object(url: str) -> IO[bytes]:
    """It fetches only the ranges that are read."""
    with as_os_errors(url):
        system, path = _locate(url)
        opened: IO[bytes] = system.open(path, "rb", block_size=_BLOCK_BYTES)
    return opened


def fetch_failure(path: str, error: OSError) -> TacetError:
    """A refusal is the file's own. A timeout says nothing of it, so the run stops."""
    if isinstance(error, FileNotFoundError | PermissionError):
        return AudioError(path, f"it cannot be fetched ({error.strerror})")
    return DataError(
        f"Cannot fetch {path} ({error.strerror}): run the command again when its storage "
        "answers, or leave it out with --exclude. No work is lost."
    )


def fetched(file: ListedFile) -> AbstractContextManager[Path]:
    """Lend an object as a temporary file."""

    def blocks() -> Iterator[bytes]:
        try:
            with as_os_errors(file.path), open_object(file.path) as source:
                yield from iter(lambda: source.read(_BLOCK_BYTES), b"")
            now = look_at_object(file.path)
        except OSError as error:
            raise fetch_failure(file.path, error) from None
        if not now or now.size_bytes != file.size_bytes or _differ(now.etag, file.etag):
            raise AudioError(file.path, CHANGED)

    return temporary_copy(file, blocks())


def _differ(etag: str | None, other: str | None) -> bool:
    """Some servers tell less of one file than in a listing."""
    return bool(etag and other and etag != other)


@dataclass(frozen=True)
class RemoteCollection(FilteredCollection):
    url: str
    """Of a folder or of one file, with no slash at its end."""

    def __str__(self) -> str:
        return self.url

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        name = self.url.rpartition("/")[2]
        if ListingFilter().takes_file(name, self.url) and (file := look_at_object(self.url)):
            if chosen.takes_file(name, self.url):
                yield file
        elif scheme_of(self.url) in _S3:
            yield from self._pages(chosen)
        else:
            yield from self._walk("", chosen)

    def _pages(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """One request for 1,000 keys in any folders. s3fs's `find` would hold them all at once."""
        bucket, _, prefix = self.url.partition("://")[2].partition("/")
        prefix = prefix and f"{prefix}/"
        request = {"Bucket": bucket, "Prefix": prefix, "MaxKeys": _PAGE_KEYS}
        while True:
            with as_os_errors(self.url):
                system = _locate(self.url)[0]
                page = system.call_s3("list_objects_v2", **request, **system.req_kw)
            for details in page.get("Contents", ()):
                inner = details["Key"].removeprefix(prefix)
                url = f"{self.url}/{inner}"
                if not url.endswith("/") and chosen.takes_path(inner, url):
                    yield _listed(url, details)
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _walk(self, prefix: str, chosen: ListingFilter) -> Iterator[ListedFile]:
        folder = f"{self.url}/{prefix}".removesuffix("/")
        try:
            if prefix.count("/") > _MAX_DEPTH:
                raise OSError(errno.ELOOP, "Too many levels of folders", folder)
            entries = list_folder(folder)
        except OSError as error:
            if not prefix:
                raise
            chosen.cannot_read(folder, error)
            return
        for name, file in entries.items():
            if file is None:
                if chosen.enters(prefix + name, f"{folder}/{name}"):
                    yield from self._walk(f"{prefix}{name}/", chosen)
            elif chosen.takes_file(prefix + name, file.path):
                yield file

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        return fetched(file)
