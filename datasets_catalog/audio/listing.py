"""Find the audio files of a folder, and keep count of what is passed over."""

import errno
import fnmatch
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from datasets_catalog.base.files import PARTIAL_SUFFIX, printable

log = logging.getLogger(__name__)

_AUDIO_TYPES = (
    "3gp aac ac3 adts aif aifc aiff alac amr ape au bwf caf dff dsf dts eac3 flac m4a m4b m4p m4r "
    "mka mlp mp1 mp2 mp3 mp4 mpa mpc ofr oga ogg oma opus ra rf64 shn snd spx tak tta voc w64 wav "
    "wave weba webm wma wv"
)
_VIDEO_TYPES = "3g2 asf avi divx f4v flv m2ts m4v mkv mov mpeg mpg mts mxf ogv rm rmvb ts vob wmv"
AUDIO_SUFFIXES = frozenset(f".{suffix}" for suffix in _AUDIO_TYPES.split())
_WITH_VIDEOS = AUDIO_SUFFIXES | {f".{suffix}" for suffix in _VIDEO_TYPES.split()}

# Names are listed one by one, since a band may be called ".38 Special".
_SYSTEM_FILE = re.compile(
    r"\._.*|\.(trashed|pending)-\d+-.*|\.ds_store|thumbs\.db|desktop\.ini", re.I | re.DOTALL
)
_SYSTEM_FOLDER = re.compile(
    r"\.trash(es|-\d+)?|[$#@.]recycle(\.bin)?|recycler|system volume information|lost\+found"
    r"|__macosx|\.apple(double|db|desktop)|\.(spotlight|documentrevisions)-v100|\.fseventsd"
    r"|\.temporaryitems|@eadir|\.@__thumb|[.#]snapshots?|@recently-snapshot|\.zfs|\.thumbnails"
    r"|\.(git|hg|svn|dvc|cache|venv|sync|stversions|stfolder|dropbox\.cache|ipynb_checkpoints)",
    re.I,
)
_UNREADABLE_SHOWN = 20

SYSTEM, EXCLUDED, NOT_AUDIO = "system", "excluded", "not audio"


def suffix_of(name: str) -> str:
    """In lower case, with its dot; or nothing."""
    _, dot, suffix = name.rpartition("/")[2].rpartition(".")
    return dot and f".{suffix.lower()}"


def is_audio_name(name: str, videos: bool = False) -> bool:
    """Whether a file is to be read as audio. A system's own, such as macOS's `._`, is not."""
    suffixes = _WITH_VIDEOS if videos else AUDIO_SUFFIXES
    return suffix_of(name) in suffixes and not _SYSTEM_FILE.fullmatch(name)


def is_system_name(name: str) -> bool:
    """Whether a file or folder belongs to an operating system or a tool."""
    return bool(_SYSTEM_FILE.fullmatch(name) or _SYSTEM_FOLDER.fullmatch(name))


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


class _Glob:
    """It matches the last parts of a path within a collection, or else a whole path."""

    def __init__(self, text: str) -> None:
        self.text = text
        glob = _folded(text.strip()).replace("\\", "/").rstrip("/")
        self._is_whole = glob.startswith("/") or "://" in glob
        anchored = glob.startswith(("./", "/"))
        glob = glob.removeprefix("./")
        # "Album [2020]" is more often a name than a set of digits, so both are tried.
        readings = {
            g
            for each in (glob, glob.replace("/**/", "/"))
            for g in (each, each.replace("[", "[[]"))
        }
        start = "/?" if anchored else "(?s:.*/)?"
        self._pattern = re.compile(f"{start}(?:{'|'.join(map(fnmatch.translate, readings))})")

    def matches(self, inner: str, whole: str) -> bool:
        return bool(
            self._pattern.match(_folded(f"/{inner}"))
            or (self._is_whole and self._pattern.match(_folded(whole)))
        )


class ListingFilter:
    """Decides what a listing takes, and remembers what it did not.

    A path comes in two forms: `inner` is below the collection's root, and `whole` has that root.
    """

    def __init__(self, exclude: Sequence[str] = (), videos: bool = True) -> None:
        self._globs, self._videos = [_Glob(text) for text in exclude], videos
        self.unmatched = set(exclude)
        """The globs that have left nothing out so far."""
        self.passed_over: Counter[str] = Counter()
        """Files, and folders that were not entered, by the reason."""
        self.unreadable: dict[str, str] = {}
        """The reason for each folder or file that could not be looked at, by its whole path."""

    def takes_file(self, inner: str, whole: str) -> bool:
        return self._count(self._against_file(inner, whole))

    def enters(self, inner: str, whole: str) -> bool:
        return self._count(self._against_folder(inner, whole))

    def takes_path(self, inner: str, whole: str, is_audio: bool = False) -> bool:
        """For a flat listing, whose folders were never asked about."""
        folder, reason = inner, None
        while not reason and (folder := folder.rpartition("/")[0]):
            reason = self._against_folder(folder, whole.removesuffix(inner) + folder)
        reason = reason or self._against_file(inner, whole)
        return self._count(None if is_audio and reason == NOT_AUDIO else reason)

    def cannot_read(self, whole: str, error: OSError) -> None:
        self.unreadable[printable(whole)] = str(error.strerror or error).lower()

    def warn(self) -> None:
        for path, reason in list(self.unreadable.items())[:_UNREADABLE_SHOWN]:
            log.warning("Cannot list %s (%s): going on without it.", path, reason)
        if (more := len(self.unreadable) - _UNREADABLE_SHOWN) > 0:
            log.warning("%d more cannot be listed.", more)

    def _against_file(self, inner: str, whole: str) -> str | None:
        if _SYSTEM_FILE.fullmatch(name := inner.rpartition("/")[2]):
            return SYSTEM
        if self._excludes(inner, whole):
            return EXCLUDED
        return None if is_audio_name(name, self._videos) else NOT_AUDIO

    def _against_folder(self, inner: str, whole: str) -> str | None:
        name = inner.rpartition("/")[2]
        if _SYSTEM_FOLDER.fullmatch(name) or fnmatch.fnmatch(name, f".*{PARTIAL_SUFFIX}"):
            return SYSTEM
        return EXCLUDED if self._excludes(inner, whole) else None

    def _excludes(self, inner: str, whole: str) -> bool:
        matching = [glob.text for glob in self._globs if glob.matches(inner, whole)]
        self.unmatched.difference_update(matching)
        return bool(matching)

    def _count(self, reason: str | None) -> bool:
        if reason:
            self.passed_over[reason] += 1
        return not reason


def find_audio_files(folder: Path, exclude: Sequence[str] = (), videos: bool = False) -> list[Path]:
    """A subfolder that cannot be listed gets a warning. `folder` itself raises OSError."""
    chosen = ListingFilter(exclude, videos)
    paths = list(map(Path, walk_audio_files(folder, chosen)))
    chosen.warn()
    return paths


def walk_audio_files(
    folder: Path, chosen: ListingFilter, avoid: Path | None = None
) -> Iterator[str]:
    """Every file below `folder` that `chosen` takes, in a stable order. Links are followed once."""
    seen: set[tuple[int, int] | str] = set()
    waiting = [("", str(folder))]
    while waiting:
        prefix, parent = waiting.pop()
        try:
            status = Path(parent).stat()
            # Some network file systems number no file.
            key = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(parent)
            if key in seen or (prefix and parent == str(avoid)):
                continue
            seen.add(key)
            with os.scandir(parent) as found:
                entries = sorted(found, key=lambda entry: entry.name)
        except OSError as error:
            if not prefix:
                raise
            chosen.cannot_read(parent, error)
            continue
        folders = []
        for entry in entries:
            inner = prefix + entry.name
            if _may_be_folder(entry):
                if chosen.enters(inner, entry.path):
                    folders.append((f"{inner}/", entry.path))
            elif chosen.takes_file(inner, entry.path):
                yield entry.path
        waiting += reversed(folders)


def _may_be_folder(entry: os.DirEntry[str]) -> bool:
    """So may a link that leads nowhere: to a disk that is not mounted, say."""
    try:
        if entry.is_symlink():
            entry.stat()
        return entry.is_dir()
    except OSError as error:
        return error.errno != errno.ELOOP and not is_audio_name(entry.name, videos=True)
