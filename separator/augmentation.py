"""The paper's four augmentations, and a gain."""

from collections.abc import Sequence

import numpy as np

from datasets_catalog.extracts import Place
from datasets_catalog.units import Audio, to_samples
from separator.settings import AugmentationSettings


def shuffle_sources(
    places: Sequence[Place], n_sources: int, rng: np.random.Generator
) -> list[list[Place]]:
    """Where each example takes each source from, when sources are shuffled across the batch.

    Shuffling places instead of audio lets it span the global batch, however that is divided.
    """
    orders = [rng.permutation(len(places)) for _ in range(n_sources)]
    return [[places[order[example]] for order in orders] for example in range(len(places))]


def read_shifted(
    place: Place,
    source: int,
    n_samples: int,
    settings: AugmentationSettings,
    rng: np.random.Generator,
) -> Audio:
    """(channels, n_samples) of a source, from a little after `place`."""
    song, start_s = place
    start = to_samples(start_s + rng.uniform(0, settings.shift_s))
    return song.source(source, min(start, max(0, song.n_samples - n_samples)), n_samples)


def swap_flip_and_gain(
    audio: Audio, settings: AugmentationSettings, rng: np.random.Generator
) -> Audio:
    """Change one source of one example, (channels, samples)."""
    if settings.swap_channels and rng.random() < 0.5:
        audio = audio[::-1]
    signs = rng.choice([-1, 1], (len(audio), 1)) if settings.flip_sign else 1
    gain = 10 ** (rng.uniform(-1, 1) * settings.gain_db / 20)
    return audio * np.asarray(signs * gain, np.float32)
