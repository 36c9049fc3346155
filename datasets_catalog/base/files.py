"""Files and folders that are written whole or not at all, their digests, and room on the disk."""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import unicodedata
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import filelock
import xxhash

from datasets_catalog.base.errors import DataError, FormatError, TacetError, UsageError

PARTIAL_SUFFIX = ".partial"
_FULL_BYTES = 1 << 20
_ON_DISK = "/var/tmp"  # /tmp is memory on many systems


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` if the block ends well.

    Its name starts with a dot, so that Parquet readers pass it over.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with naming_full_disk(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(FileNotFoundError, NotADirectoryError):
            partial.unlink()


def remove_partial_files(folder: Path) -> None:
    """Delete what a killed writer left in `folder`. The caller holds that folder's lock."""
    for path in folder.rglob(f".*{PARTIAL_SUFFIX}"):
        path.unlink(missing_ok=True)


def check_new(folder: Path) -> None:
    """Refuse an output folder that already holds anything but hidden files."""
    if folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
        raise UsageError(f"{folder} exists and is not an empty folder: export to a new one.")


@contextmanager
def filling(folder: Path, n_bytes: float, last: str, way_out: str) -> Iterator[Path]:
    """Yield a temporary folder, whose content moves into the empty `folder` if the block ends well.

    What a killed writer left there is deleted first. The file named `last` moves last, so it marks
    a whole export. If `n_bytes` do not fit on the disk, the error suggests `way_out`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(lock_path := folder / f".lock{PARTIAL_SUFFIX}")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise UsageError(f"Another export is writing to {folder}: export to a new one.") from None
    try:
        check_new(folder)
        for left in folder.glob(f".*{PARTIAL_SUFFIX}/"):
            shutil.rmtree(left)
        if n_bytes > (free := free_bytes(folder)):
            raise DataError(
                f"This export needs about {size_text(n_bytes)}, and {disk_of(folder)} has "
                f"{size_text(free)} free: {way_out}, or export to another disk."
            )
        with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", folder) as aside:
            with naming_full_disk(folder):
                yield Path(aside)
            for path in sorted(Path(aside).iterdir(), key=lambda path: path.name == last):
                path.rename(folder / path.name)
    finally:
        lock_path.unlink(missing_ok=True)
        lock.release()


def write_text(path: Path, text: str) -> None:
    """Replace a file with `text` in UTF-8, whole or not at all."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def check_format(path: Path, found: object, supported: int) -> None:
    """Refuse a file whose format version is absent, or newer than `supported`."""
    if not isinstance(found, int):
        raise FormatError(f"{path} has no format_version, so tacet did not write it.")
    if found > supported:
        raise FormatError(
            f"{path} has format version {found} and this tacet reads up to {supported}: "
            "upgrade tacet to open it."
        )


def write_record(path: Path, record: dict[str, Any], format_version: int) -> None:
    """Write `record` as JSON with its format version."""
    content = {"format_version": format_version, **record}
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_record(path: Path, format_version: int) -> dict[str, Any]:
    """Read the JSON that `write_record` wrote, and refuse a damaged file or a newer format."""
    try:
        record = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise FormatError(f"{path} is damaged ({error}): restore or delete it.") from error
    check_format(path, record.pop("format_version", None), format_version)
    return record


def digest(value: object) -> str:
    """Return a short hash of anything that JSON can hold."""
    return xxhash.xxh3_64_hexdigest(json.dumps(value, sort_keys=True).encode())


def digest_file(path: Path) -> str:
    """Return a hash of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


def printable(path: Path | str) -> str:
    """Return a path as valid Unicode, in which bytes that are not UTF-8 become `\\xNN`."""
    return os.fsencode(path).decode("utf-8", "backslashreplace")


def caseless(text: str) -> str:
    """Remove the differences of letter case and Unicode form, as macOS and Windows do."""
    return unicodedata.normalize("NFC", text).casefold()


def respelt(path: Path) -> Path | None:
    """Find the only path on disk that is this absolute one, but for case and Unicode form."""
    if os.path.lexists(path):
        return path
    if path.parent != path and (folder := respelt(path.parent)):
        with suppress(OSError):
            names = _names_in(folder, folder.stat().st_mtime_ns).get(caseless(path.name), [])
            if path.name in names or len(names) == 1:
                return folder / (path.name if path.name in names else names[0])
    return None


@lru_cache(maxsize=256)
def _names_in(folder: Path, mtime_ns: int) -> dict[str, list[str]]:
    """Group the names in a folder by their caseless form."""
    names = defaultdict(list)
    for entry in os.scandir(folder):
        names[caseless(entry.name)].append(entry.name)
    return names


def _nearest_existing_folder(path: Path) -> Path:
    return next(each for each in (path.absolute(), *path.absolute().parents) if each.is_dir())


def free_bytes(path: Path) -> int:
    """Return the free space on the disk that holds `path`, which need not exist yet."""
    return shutil.disk_usage(_nearest_existing_folder(path)).free


def disk_of(path: Path) -> str:
    """Describe the disk that holds `path` by its mount point, for a message."""
    folder = _nearest_existing_folder(path).resolve()
    mount = next(each for each in (folder, *folder.parents) if os.path.ismount(each))
    return f"the disk that holds {path} (mounted at {mount})"


@contextmanager
def naming_full_disk(path: Path) -> Iterator[None]:
    """Raise a `DataError` that names the disk of `path`, if the block fails as that disk is full.

    NumPy and torch drop the system's error number, so the disk itself is asked too.
    """
    try:
        yield
    except TacetError:
        raise
    except Exception as error:
        number = error.errno if isinstance(error, OSError) else None
        is_full = not number and free_bytes(path) < _FULL_BYTES
        if is_full or number in (errno.ENOSPC, errno.EDQUOT):
            cause = "Disk quota exceeded" if number == errno.EDQUOT else "No space left"
            raise DataError(
                f"{cause}: {disk_of(path)} is full. Make room there, and run the command again. "
                "Finished work is kept."
            ) from error
        raise


@contextmanager
def temporary_folder() -> Iterator[str]:
    """Yield the folder for large temporary files, and name it if the block cannot write there."""
    is_usable = not os.environ.get("TMPDIR") and os.access(_ON_DISK, os.W_OK)
    folder = _ON_DISK if is_usable else tempfile.gettempdir()
    try:
        yield folder
    except OSError as error:
        raise TacetError(
            f"Cannot keep audio in {folder} ({str(error.strerror).lower()}): make room there, or "
            "name another folder in TMPDIR. No work is lost."
        ) from error


def size_text(n_bytes: float) -> str:
    """Format a size in MB or GB."""
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.1f} MB"
