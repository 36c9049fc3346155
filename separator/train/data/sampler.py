"""Choose what each example of a step is made of: labelled songs, pseudo-stems or excerpts."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from datasets_catalog.base.units import Seconds, to_samples
from datasets_catalog.labelled.crops import AUDIBLE_POWER, Crop, CropSampler, crop_counts
from datasets_catalog.labelled.song_cache import CachedSong
from separator.settings import SeparatorSettings
from separator.train.data.examples import Example, Stream, Target, song_level
from separator.train.data.excerpts import Pool
from separator.train.data.pseudo_stems import PseudoSong, PseudoStems

log = logging.getLogger(__name__)

_AUDIBLE_TRIES = 20


def shuffle_sources(
    crops: Sequence[Crop], n_sources: int, rng: np.random.Generator
) -> list[list[Crop]]:
    """Shuffle each source across the batch, and give each example's crop for each source.

    Shuffling crops instead of audio lets it span the global batch, however that is divided.
    """
    orders = [rng.permutation(len(crops)) for _ in range(n_sources)]
    return [[crops[order[example]] for order in orders] for example in range(len(crops))]


class LabelledSongs:
    """Draws examples, and single sources, from the labelled songs."""

    def __init__(self, songs: Sequence[CachedSong], settings: SeparatorSettings) -> None:
        self._settings, self._sources = settings, songs[0].source_names
        self.crops = CropSampler(
            songs, settings.extract_s, settings.stride_s, settings.length_exponent
        )
        self._levels = {song.base: song_level(song) for song in songs}
        self.level = float(np.median(list(self._levels.values())))
        """The RMS to which sources of unrelated songs are brought."""

    def examples(self, step: int, share: range) -> list[Example]:
        """Choose the examples numbered `share` of a step's global batch."""
        batch, seed = self._batch(step), self._settings.seed
        return [self._example(batch[i], Stream.SOURCES.rng(seed, step, i)) for i in share]

    def audible(self, source: int, n_samples: int, rng: np.random.Generator) -> Target:
        """Draw `n_samples` of one source from a place where it is heard.

        Loudness is known by the second, so a draw can still fall into a rest, and is listened to.
        """
        for _ in range(_AUDIBLE_TRIES):
            song, start_s = self.crops.draw(rng, source)
            start_s += rng.uniform(0, self._settings.augment.shift_s)
            start = min(to_samples(start_s), max(0, song.n_samples - n_samples))
            if np.mean(np.square(song.source(source, start, n_samples))) > AUDIBLE_POWER:
                break
        return Target(song, start_s, (source,), (source,))

    def _batch(self, step: int) -> list[list[Crop]]:
        """Choose, for each example of the global batch, the crop that each source comes from."""
        settings, augment = self._settings, self._settings.augment
        rng = Stream.BATCH.rng(settings.seed, step)
        crops = self.crops.batch(step, settings.batch_size, settings.seed)
        is_sung = rng.random(len(crops)) < augment.audible_probability
        for example in np.flatnonzero(is_sung) if "vocals" in self._sources else ():
            crops[example] = self.crops.draw(rng, self._sources.index("vocals"))
        if augment.shuffle:
            return shuffle_sources(crops, len(self._sources), rng)
        return [[crop] * len(self._sources) for crop in crops]

    def _example(self, crops: Sequence[Crop], rng: np.random.Generator) -> Example:
        """Make an example of these crops, or by `independent_probability` of unrelated songs."""
        if rng.random() >= self._settings.augment.independent_probability:
            return Example([Target(*crop, (i,), (i,)) for i, crop in enumerate(crops)])
        targets = []
        for source in range(len(crops)):
            song, start_s = self.crops.draw(rng, source)
            gain = self.level / self._levels[song.base]
            targets.append(Target(song, start_s, (source,), (source,), gain))
        return Example(targets)


@dataclass(frozen=True)
class Material:
    """All that examples are drawn from. Any part may be empty."""

    labelled: Sequence[CachedSong] = ()
    pseudo: Sequence[PseudoSong] = ()
    pools: Mapping[str, Pool] = field(default_factory=dict)
    """D_i for each source to remix."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The labelled songs' sources, or with no such song the teacher's."""
        return (self.labelled[0] if self.labelled else self.pseudo[0].song).source_names


class Sampler:
    """Chooses the supervised and the remixed examples of each step, and reads none of them.

    `span_s` is the most of a pseudo-labelled track that one example reads.
    """

    def __init__(
        self,
        material: Material,
        sources: Sequence[str],
        settings: SeparatorSettings,
        span_s: Seconds,
    ) -> None:
        self._settings, self._sources = settings, tuple(sources)
        self._labelled = LabelledSongs(material.labelled, settings) if material.labelled else None
        self._pseudo = None
        if material.pseudo:
            level = self._labelled.level if self._labelled else None
            self._pseudo = PseudoStems(material.pseudo, sources, settings, span_s, level)
        self._pools = {}
        for source, pool in material.pools.items():
            if self._labelled and not self._labelled.crops.has_audible(sources.index(source)):
                log.warning("No training song has audible %s to add to D_%s.", source, source)
            else:
                self._pools[source] = pool
        self.remixed_sources = list(self._pools)
        lengths = [each.song.n_samples for each in material.pseudo]
        n_pseudo = int(crop_counts(lengths, settings.extract_s, settings.stride_s).sum())
        self.n_crops = len(self._labelled.crops) if self._labelled else n_pseudo
        """Examples in one epoch."""

    def supervised(self, step: int, share: range) -> list[Example]:
        """Choose a step's supervised examples, of labelled stems, a teacher's, or some of each."""
        seed, examples = self._settings.seed, []
        labelled = self._labelled.examples(step, share) if self._labelled else [None] * len(share)
        for index, example in zip(share, labelled, strict=True):
            if self._pseudo:
                example = self._pseudo.example(example, Stream.PSEUDO_STEMS.rng(seed, step, index))
            assert example is not None
            examples.append(self._muted(example, Stream.MUTING.rng(seed, step, index)))
        return examples

    def remixed(self, source: str, rng: np.random.Generator) -> Example:
        """Draw an excerpt m of D_i as the sum of the other sources, and a labelled s_i to add."""
        index = self._sources.index(source)
        others = tuple(other for other in range(len(self._sources)) if other != index)
        n_samples = to_samples(self._settings.remix.excerpt_s)
        targets = [Target(*self._pools[source].draw(n_samples, rng), (0,), others)]
        if self._labelled:
            targets.append(self._labelled.audible(index, n_samples, rng))
        return Example(targets)

    def _muted(self, example: Example, rng: np.random.Generator) -> Example:
        """Mute each target by `mute_probability`, but never all, nor those of an intact example."""
        muted = rng.random(len(example.targets)) < self._settings.augment.mute_probability
        if example.intact or muted.all():
            return example
        pairs = zip(example.targets, muted, strict=True)
        return replace(example, targets=[replace(t, gain=0) if mute else t for t, mute in pairs])
