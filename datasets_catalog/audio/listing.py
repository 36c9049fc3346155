"""Find the audio files of a folder, and keep count of what is passed over."""

import fnmatch
import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from datasets_catalog.base.files import PARTIAL_SUFFIX, caseless, printable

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
    """Return the suffix of a path or a URL in lower case, with its dot, or an empty string."""
    _, dot, suffix = name.rpartition("/")[2].rpartition(".")
    return dot and f".{suffix.lower()}"


def is_audio_name(name: str, videos: bool = False) -> bool:
    """Tell whether a file's name is that of audio. A system's own, such as `._a.mp3`, is not."""
    suffixes = _WITH_VIDEOS if videos else AUDIO_SUFFIXES
    return suffix_of(name) in suffixes and not _SYSTEM_FILE.fullmatch(name)


def is_system_name(name: str) -> bool:
    """Tell whether a file or folder belongs to an operating system or a tool."""
    return bool(_SYSTEM_FILE.fullmatch(name) or _SYSTEM_FOLDER.fullmatch(name))


def _glob_matcher(text: str) -> Callable[[str, str], object]:
    """Compile an `--exclude` glob into a test of a path's last parts, or of the whole path."""
    glob = caseless(text.strip()).replace("\\", "/").rstrip("/")
    is_whole = glob.startswith("/") or "://" in glob
    start = "/?" if glob.startswith(("./", "/")) else "(?s:.*/)?"
    readings = {glob := glob.removeprefix("./"), glob.replace("/**/", "/")}
    # "Album [2020]" is more often a name than a set of digits, so both are tried.
    readings |= {each.replace("[", "[[]") for each in readings}
    match = re.compile(f"{start}(?:{'|'.join(map(fnmatch.translate, readings))})").match
    return lambda inner, whole: (
        match(caseless(f"/{inner}")) or (is_whole and match(caseless(whole)))
    )


class ListingFilter:
    """The rule that says which files a listing takes, with counts of those that it passed over.

    A path comes in two forms: `inner` is below the collection's root, and `whole` has that root.
    """

    def __init__(self, exclude: Sequence[str] = (), videos: bool = True) -> None:
        """Compile the globs to `exclude`. With `videos`, video files count as audio too."""
        self._globs, self._videos = {text: _glob_matcher(text) for text in exclude}, videos
        self.unmatched = set(exclude)
        """The globs that have left nothing out so far."""
        self.passed_over: Counter[str] = Counter()
        """Files, and folders that were not entered, by the reason."""
        self.unreadable: dict[str, str] = {}
        """The reason for each folder or file that could not be looked at, by its whole path."""

    def takes(self, inner: str, whole: str, is_folder: bool = False) -> bool:
        """Tell whether a walk lists this file or enters this folder, and count it if not."""
        if reason := self._objection(inner, whole, is_folder):
            self.passed_over[reason] += 1
        return not reason

    def takes_path(self, inner: str, whole: str, is_audio: bool = False) -> bool:
        """Tell whether a file and all its folders pass the filter, and count it if not."""
        folder, reason = inner, None
        while not reason and (folder := folder.rpartition("/")[0]):
            reason = self._objection(folder, whole.removesuffix(inner) + folder, True)
        reason = reason or self._objection(inner, whole, False)
        if reason and not (is_audio and reason == NOT_AUDIO):
            self.passed_over[reason] += 1
            return False
        return True

    def cannot_read(self, whole: str, error: OSError) -> None:
        """Note a folder or a file that could not be listed."""
        self.unreadable[printable(whole)] = str(error.strerror or error).lower()

    def warn(self) -> None:
        """Log a warning for each folder or file that could not be listed."""
        for path, reason in list(self.unreadable.items())[:_UNREADABLE_SHOWN]:
            log.warning("Cannot list %s (%s): going on without it.", path, reason)
        if (more := len(self.unreadable) - _UNREADABLE_SHOWN) > 0:
            log.warning("%d more cannot be listed.", more)

    def _objection(self, inner: str, whole: str, is_folder: bool) -> str | None:
        """Give the reason to pass over a file or a folder, if there is one."""
        name = inner.rpartition("/")[2]
        is_unfinished = is_folder and name.startswith(".") and name.endswith(PARTIAL_SUFFIX)
        if is_unfinished or (_SYSTEM_FOLDER if is_folder else _SYSTEM_FILE).fullmatch(name):
            return SYSTEM
        if matching := [text for text, matches in self._globs.items() if matches(inner, whole)]:
            self.unmatched.difference_update(matching)
            return EXCLUDED
        return None if is_folder or is_audio_name(name, self._videos) else NOT_AUDIO


def find_audio_files(folder: Path, exclude: Sequence[str] = (), videos: bool = False) -> list[Path]:
    """List the audio files below `folder`, with a warning for a subfolder that is unreadable."""
    chosen = ListingFilter(exclude, videos)
    paths = list(map(Path, walk_audio_files(folder, chosen)))
    chosen.warn()
    return paths


def walk_audio_files(
    folder: Path, chosen: ListingFilter, avoid: Path | None = None
) -> Iterator[str]:
    """Yield each file below `folder` that `chosen` takes, in a stable order, following links."""
    root, seen = str(folder), set()

    def note(error: OSError) -> None:
        """Note a subfolder that cannot be listed, and raise if it is the root."""
        if error.filename == root:
            raise error
        chosen.cannot_read(error.filename, error)

    for parent, folders, files in os.walk(root, onerror=note, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen or (parent != root and parent == str(avoid)):
            folders.clear()
            continue
        seen.add(real)
        whole = parent.rstrip("/") + "/"
        inner = whole.removeprefix(root).lstrip("/")
        for name in sorted(files):
            if suffix_of(name) not in _WITH_VIDEOS and not os.path.exists(whole + name):  # noqa: PTH110
                folders.append(name)  # a dead link may lead to an unmounted folder
            elif chosen.takes(inner + name, whole + name):
                yield whole + name
        folders[:] = [f for f in sorted(folders) if chosen.takes(inner + f, whole + f, True)]
