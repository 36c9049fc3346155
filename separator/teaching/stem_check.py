"""Find labelled stems that a separator hears as another source, as HT Demucs's authors did."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.labelled.musdb_layout import find_splits
from datasets_catalog.labelled.songs import Part, Song
from datasets_catalog.labelled.sources import matching_sources
from datasets_catalog.labelled.stem_sets import find_stem_songs
from separator.inference.separator import Separator
from separator.loading.reference import ModelReference, open_model

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckedStem:
    """How a separator shares one labelled stem, heard alone, among its sources."""

    song: str
    path: Path
    source: str
    own_share: float
    """Of the estimates' energy, the share in the source that the stem is labelled as."""
    heard_as: str
    """The other source that gets the most."""
    share: float


def labelled_songs(folder: Path, sources: Sequence[str], overrides: Path | None) -> list[Song]:
    """Find the songs of a labelled set that has a `train/`, or else those of a stem set."""
    if not any(path.name.lower() == "train" for path in folder.glob("*/")):
        return find_stem_songs(folder, sources, overrides)
    splits = find_splits(folder, sources)
    return splits.train + splits.valid + splits.test


def check_songs(model: ModelReference, songs: Sequence[Song]) -> list[CheckedStem]:
    """Separate each stem alone, except silent ones and those that the model has no source for."""
    separator, checked = Separator(open_model(model), overlap=0.1), []
    names = separator.stem_names
    for song in track(songs, "Checking songs"):
        for source, parts in song.parts.items():
            own = _outputs_of(source, tuple(song.parts), names)
            others = [index for index in range(len(names)) if index not in own]
            for part in parts if own and others else ():
                if (energy := _energies(separator, part)).any():
                    shares = (energy / energy.sum()).tolist()
                    rival = max(others, key=shares.__getitem__)
                    figures = sum(shares[i] for i in own), names[rival], shares[rival]
                    checked.append(CheckedStem(song.name, part.path, source, *figures))
    return checked


def _energies(separator: Separator, part: Part) -> np.ndarray:
    """Separate one stem's file and give each estimate's energy; zeros if it cannot be read."""
    energy = np.zeros(len(separator.stem_names))
    try:
        with AudioReader(part.path, part.stream) as reader:
            for stems in separator.separate_blocks(reader.standard_blocks(), SAMPLE_RATE):
                energy += np.einsum("sct,sct->s", stems, stems)
    except AudioError as error:
        log.warning("%s It is not checked.", error)
        energy[:] = 0
    return energy


def _outputs_of(source: str, sources: tuple[str, ...], outputs: tuple[str, ...]) -> list[int]:
    """Find the model's outputs that make up `source`, or else the one that holds it."""
    if finer := matching_sources(outputs, sources).get(source):
        return list(finer)
    coarser = matching_sources(sources, outputs)
    return [i for i, name in enumerate(outputs) if sources.index(source) in coarser.get(name, ())]
