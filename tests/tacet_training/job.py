"""A training run in its own process: `python -m tests.tacet_training.job WORKSPACE KIND JSON`."""

import json
import sys
from functools import partial
from pathlib import Path

from tacet_demucs.flows.config.project import Project

from datasets_catalog.base.errors import TacetError
from separator.settings import SeparatorSettings
from separator.train.data.pseudo_stems import PseudoSong
from separator.train.trainer import SavedExcerpts, train_separator
from silence_detector.settings import DetectorSettings
from silence_detector.trainer import train_detector
from tacet_training.launch import on_all_devices
from tacet_training.settings import ComputeSettings

LOOP = {"steps": 6, "batch_size": 3, "average_decay": 0.5, "validations": 2, "schedule": "cosine"}
SEPARATOR = {
    "demucs": {"channels": 2, "depth": 2, "lstm_layers": 0},
    "extract_s": 0.25,
    "keep": "best",
    "remix": {"probability": 0.6, "excerpt_s": 0.25, "rest_weight": 1.0},
}
STUDENT = {
    "model": "band_masker",
    "band_masker": {"channels": [4, 8, 16]},
    "loss": {"distance": "relative_norm"},
    "extract_s": 0.25,
}
DETECTOR = {"width": 2, "extract_s": 1.0, "augment": True}


def train(workspace, kind, folder, settings=None, compute=None):
    project, folder = Project.open(workspace), Path(folder)
    songs = [project.cache.load(part) for part in (project.splits.train, project.splits.valid)]
    compute = ComputeSettings(device="cpu", **compute or {})
    if kind == "detector":
        work = partial(
            train_detector, *songs, DetectorSettings(**LOOP | DETECTOR | (settings or {}))
        )
    elif kind == "student":
        pseudo = [PseudoSong(song, (0.5,) * len(song.loudness[0])) for song in songs[0]]
        chosen = SeparatorSettings(**LOOP | STUDENT | (settings or {}))
        work = partial(train_separator, *songs, None, chosen, pseudo=pseudo)
    else:
        saved = SavedExcerpts(workspace / "separators" / "remix" / "excerpts.parquet", workspace)
        chosen = SeparatorSettings(**LOOP | SEPARATOR | (settings or {}))
        work = partial(train_separator, *songs, saved, chosen)
    return on_all_devices(partial(work, compute, folder, "key"), compute)


if __name__ == "__main__":
    try:
        train(Path(sys.argv[1]), sys.argv[2], **json.loads(sys.argv[3]))
    except TacetError as error:
        sys.exit(str(error))
