"""The mined audio: one FLAC file for each stretch of a track in which any source rests."""

import os
import re
from pathlib import Path

import numpy as np

from datasets_catalog.audio.container import ByteRange
from datasets_catalog.audio.seeking import read_stretch
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.base.units import Audio
from datasets_catalog.base.workspace import AUDIO_FOLDER

_STRETCH_NAME = re.compile(r"[0-9a-f]+-\d+-\d+\.flac")


def stretch_path(track_id: str, start: int, n_samples: int) -> str:
    """Name a stretch's file, relative to the workspace. The name decides the content."""
    return f"{AUDIO_FOLDER}/{track_id[:2]}/{track_id}-{start}-{n_samples}.flac"


def stretch_span(path: Path) -> tuple[int, int]:
    """Return the first sample and the number of samples that a stretch's file is named for."""
    _, start, n_samples = path.stem.split("-")
    return int(start), int(n_samples)


def stored_paths(workspace: Path) -> set[str]:
    """List every `stretch_path` that exists. Other files in that folder are not tacet's."""
    folder = workspace / AUDIO_FOLDER
    return {
        f"{AUDIO_FOLDER}/{shard}/{entry.name}"
        for shard in (path.name for path in folder.glob("??/"))
        for entry in os.scandir(folder / shard)
        if _STRETCH_NAME.fullmatch(entry.name) and entry.name.startswith(shard)
    }


def read_mined(file: Path | ByteRange, start: int, n_samples: int, gain: float = 1.0) -> Audio:
    """Read (channels, n_samples) of mined audio, and undo the `gain` that it was stored with."""
    link = file if isinstance(file, ByteRange) else ByteRange(file)
    try:
        audio = read_stretch(link, int(start), int(n_samples))
    except AudioError:
        audio = np.zeros((0, 0), np.float32)
    if audio.shape[-1] != n_samples:
        raise DataError(f"The mined audio {link.path} is missing or damaged: run `tacet verify`.")
    return audio / np.float32(gain)
