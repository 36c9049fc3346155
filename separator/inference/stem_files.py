"""Separate files into folders of stems, `OUT/MODEL/TRACK/SOURCE.wav`. This needs no torch."""

import logging
import math
import os
import re
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import AudioError, DataError, UsageError
from datasets_catalog.base.files import (
    PARTIAL_SUFFIX,
    digest_file,
    printable,
    read_record,
    write_record,
)
from datasets_catalog.base.progress import Progress
from datasets_catalog.base.units import CHANNELS
from datasets_catalog.labelled.songs import stem_file_parts, stem_file_song
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.inference.streams import prefetched, to_stereo_or_mono

if TYPE_CHECKING:
    from separator.inference.separator import Separator

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
RECORD_FILE = ".tacet.json"
"""In each folder of stems: the file that they came from, their gain and their names."""
_HEADROOM = 0.99
_MAX_NAME_BYTES = 240
_MAX_TAG = 400  # characters


def find_tracks(inputs: Sequence[Path], out: Path) -> tuple[dict[Path, str], int]:
    """Give each file in `inputs` with its stems' folder name, and count inputs that hold none."""
    tracks: dict[str, Path] = {}
    n_failed = 0
    for path in inputs:
        try:
            if not (found := _tracks_in(path, out) if path.is_dir() else [path]):
                log.error("There are no audio files in %s.", printable(path))
        except OSError as error:
            log.error("Cannot list %s: %s.", printable(error.filename), error.strerror)
            found = []
        n_failed += not found
        for file in found:
            tracks.setdefault(os.path.realpath(file), file)
    n_mixes = sum(file.stem.lower() == "mix" for file in tracks.values())
    names = {file: stem_file_song(file.name) or file.stem for file in tracks.values()}
    for file in names:  # a data set names each song's folder, and calls all the mixtures alike
        name = file.stem.lower()
        if name in ("mixture", "linear_mixture") or (name == "mix" and n_mixes > 1):
            names[file] = Path(os.path.abspath(file)).parent.name or file.stem  # noqa: PTH100
    return names, n_failed


def _tracks_in(folder: Path, out: Path) -> list[Path]:
    """List a folder's audio files, without stems that lie in `out` or beside their mixture."""
    files = find_audio_files(folder)
    names = {(file.parent, file.stem.lower()) for file in files}
    songs = {
        place for place, name in names if name in DEFAULT_SOURCES and (place, "mixture") in names
    }
    if songs:
        log.info("%d folder(s) hold a mixture and its stems: only that is separated.", len(songs))
    tracks, real_out = [], out.resolve()
    for file in files:
        is_in_out = file.parent.resolve().is_relative_to(real_out)
        if is_in_out and file.with_name(RECORD_FILE).exists():
            continue
        if Path(os.path.realpath(file)).is_symlink():  # only a loop resolves to a link
            log.warning("%s is skipped: it is a link that leads back to itself.", printable(file))
        elif file.parent not in songs or file.stem.lower() == "mixture":
            tracks.append(file)
    return tracks


def separate_into(
    separator: "Separator", track: Path, name: str, out: Path, encoding: Encoding
) -> Path:
    """Write the stems of `track` into `out/name`, or a numbered twin of it, and give that folder.

    The stems wait on disk until their peak is known. One gain then keeps them all from clipping.
    """
    mixture = stem_file_parts(track).get("mixture") if stem_file_song(track.name) else None
    try:
        with ExitStack() as stack:
            reader = stack.enter_context(AudioReader(track, mixture.stream if mixture else None))
            origin = {"track": os.path.realpath(track), "digest": digest_file(track)}
            out.mkdir(parents=True, exist_ok=True)
            new = Path(stack.enter_context(tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", out)))
            channels = min(CHANNELS, len(reader.channel_names))
            stems = [
                stack.enter_context(closing(TemporaryAudio(channels))) for _ in separator.stem_names
            ]
            peak = _separate(separator, reader, stems)
            gain = _HEADROOM / peak if encoding.can_clip and peak > 1 else 1.0

            def write(stem: str, audio: TemporaryAudio) -> None:
                """Encode one stem into the temporary folder, with the gain and the tags."""
                path = new / f"{_file_name(stem)}.{encoding.container}"
                blocks = (gain * block for block in audio.blocks(0, len(audio)))
                tags = _tags_of(reader, stem)
                write_audio(path, blocks, reader.sample_rate, encoding, len(audio), tags)

            with ThreadPoolExecutor() as threads:
                list(threads.map(write, separator.stem_names, stems))
            folder = _free_folder(out, _file_name(name), origin)
            _replace_stems(folder, sorted(new.iterdir()), {**origin, "gain": gain})
    except OSError as error:
        raise DataError(f"Cannot write the stems of {track} to {out}: {error.strerror}.") from error
    except AudioError:
        raise
    except (DataError, UsageError) as error:
        raise DataError(f"{track}: {error}") from error
    if gain != 1:
        change = f"lowered by {-20 * math.log10(gain):.2f} dB to avoid clipping"
        log.warning("%s: all stems are %s; --float32 keeps their level.", printable(track), change)
    if (rate := encoding.stored_rate(reader.sample_rate)) != reader.sample_rate:
        log.warning("%s: mp3 lacks its rate, so the stems have %d Hz.", printable(track), rate)
    return folder


def _separate(separator: "Separator", reader: AudioReader, stems: list[TemporaryAudio]) -> float:
    """Separate a file into temporary `stems` while showing progress, and give their peak."""
    mixture = (to_stereo_or_mono(block, reader.channel_names) for block in reader.blocks())
    total_s, shown_s, peak = math.ceil(reader.claimed_duration_s or 1), 0, 0.0
    with (
        Progress(f"Seconds of {printable(reader.path.name)}", total_s) as progress,
        prefetched(mixture) as decoded,
        prefetched(separator.separate_blocks(decoded, reader.sample_rate)) as blocks,
    ):
        for block in blocks:
            peak = max(peak, float(block.max()), -float(block.min()))
            for stem, audio in zip(stems, block, strict=True):
                stem.append(audio)
            done_s = min(total_s, len(stems[0]) // reader.sample_rate)
            progress.advance(done_s - shown_s)
            shown_s = done_s
    return peak


def _tags_of(reader: AudioReader, stem: str) -> dict[str, str]:
    """Give a stem its track's artist, album and title, with its own name in the title."""
    found = {name: reader.tags.get(name, "") for name in ("artist", "title", "album")}
    tags = {name: text.replace("\0", " ").strip()[:_MAX_TAG] for name, text in found.items()}
    title = f"{tags['title'] or printable(reader.path.stem)} ({stem})"
    return tags | {"title": title} if any(tags.values()) else {}


def read_origin(folder: Path) -> dict[str, Any]:
    """Read the `RECORD_FILE` of a folder of stems. It is empty if tacet did not write them."""
    path = folder / RECORD_FILE
    return read_record(path, FORMAT_VERSION) if path.is_file() else {}


def _replace_stems(folder: Path, new: Sequence[Path], record: dict[str, Any]) -> None:
    """Move new stems into a folder once its old ones are gone, so that runs are never mixed."""
    for name in read_origin(folder).get("files", ()):
        (folder / Path(name).name).unlink(missing_ok=True)
    write_record(folder / RECORD_FILE, {**record, "files": [p.name for p in new]}, FORMAT_VERSION)
    for path in new:
        path.replace(folder / path.name)


def _free_folder(out: Path, name: str, origin: dict[str, str]) -> Path:
    """Choose the first of `out/name`, `out/name (2)` and so on that is new or this track's own."""
    folder, number = out / name, 1
    while folder.exists():
        record = read_origin(folder)
        if "files" in record and any(record.get(key) == origin[key] for key in origin):
            break
        number += 1
        folder = out / f"{name} ({number})"
    return folder


def _file_name(name: str) -> str:
    """Make a name safe as one component of a path, with room for a number."""
    name = re.sub(r"[/\0\ud800-\udfff]", "_", name)
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
    return name if name.strip(".") else "_"
