"""Draw how an example is changed. Nothing is read here, so waveforms and bands share every draw."""

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.units import CHANNELS, Audio, to_samples
from separator.settings import AugmentationSettings
from separator.train.data.effects import EQUALIZER_TERMS
from separator.train.data.examples import Example, Recording, Target

Matrix = NDArray[np.float64]
"""From two channels to two."""

MID_SIDE: Matrix = np.array([[1.0, 1.0], [1.0, -1.0]])
_MONO: Matrix = np.full((CHANNELS, CHANNELS), 0.5)
_MAX_PAN = 0.3
_MONO_CHANCE = 0.1  # for a source, if `width_db` is set; a whole example's is half that
_FLAT = np.zeros(EQUALIZER_TERMS, np.float32)


@dataclass(frozen=True)
class Part:
    """A target, with the changes that are made to it alone."""

    target: Target
    stereo: Matrix
    """Its gain, signs, width and place."""
    equalizer: NDArray[np.float32]
    """The weights that `effects.equalizer_curves` takes."""


@dataclass(frozen=True)
class Passage:
    """Targets that are read together, and stay in tune and in time with each other."""

    recording: Recording
    start: int
    semitones: float = 0.0
    """It is played faster, or slower, by this change of pitch."""
    tempo: float = 1.0
    """It is then this much faster again, at the same pitch."""
    parts: list[Part] = field(default_factory=list)

    def read(self, n_samples: int) -> list[Audio]:
        """Read (channels, n_samples) of each part unchanged, from `start` or as late as fits."""
        start = min(self.start, max(0, self.recording.n_samples - n_samples))
        stems = [stem for part in self.parts for stem in part.target.stems]
        audio = dict(zip(stems, self.recording.crop(stems, start, n_samples), strict=True))
        summed = ([audio[stem] for stem in part.target.stems] for part in self.parts)
        return [sum(others, first) for first, *others in summed]


def unchanged(example: Example) -> list[Passage]:
    """Give the passages that play an example as it is."""
    return [
        Passage(t.recording, to_samples(t.start_s), parts=[Part(t, t.gain * np.eye(2), _FLAT)])
        for t in example.targets
    ]


def augmented(
    example: Example, settings: AugmentationSettings, rng: np.random.Generator
) -> list[Passage]:
    """Draw the random changes to an example, and give the passages that play it with them.

    Without `coherent`, a change that is off draws no number, so the paper's draws stay the same.
    """
    coherent = settings.coherent
    mono_chance = _MONO_CHANCE / 2 if settings.width_db else 0
    is_mono = (coherent or mono_chance) and rng.random() < mono_chance
    passages: dict[Hashable, Passage] = {}
    for index, target in enumerate(example.targets):
        if coherent and not target.gain:
            continue
        place = (id(target.recording), target.start_s) if coherent or example.intact else index
        if place not in passages:
            passages[place] = _passage(target, settings, rng)
        own = copy.deepcopy(rng) if example.intact else rng
        stereo = target.gain * (_as_one if coherent else _channel_by_channel)(settings, own)
        equalizer = _equalizer(settings, own) if coherent or settings.equalizer_db else _FLAT
        if target.gain:
            passages[place].parts.append(
                Part(target, _MONO @ stereo if is_mono else stereo, equalizer)
            )
    return [passage for passage in passages.values() if passage.parts]


def _passage(target: Target, settings: AugmentationSettings, rng: np.random.Generator) -> Passage:
    """Draw the shift in time, the pitch and the tempo of a passage that starts at `target`."""
    start = to_samples(target.start_s + rng.uniform(0, settings.shift_s))
    most = settings.taught_semitones if target.taught else settings.pitch_semitones
    if not (settings.coherent or most or settings.tempo):
        return Passage(target.recording, start)
    pitch, tempo = rng.uniform(-1, 1, 2)
    if settings.pitch_probability < 1 and rng.random() >= settings.pitch_probability:
        return Passage(target.recording, start)
    return Passage(target.recording, start, pitch * most, (1 + settings.tempo) ** tempo)


def _channel_by_channel(settings: AugmentationSettings, rng: np.random.Generator) -> Matrix:
    """Draw a stereo matrix as the paper does: a swap of the channels, and a sign for each."""
    matrix = np.eye(CHANNELS)
    if settings.swap_channels and rng.random() < 0.5:
        matrix = matrix[::-1]
    matrix = matrix * rng.choice([-1, 1], (CHANNELS, 1))
    matrix = matrix * 10 ** (rng.uniform(-1, 1) * settings.gain_db / 20)
    if settings.width_db:
        width, pan, panned = rng.uniform(-1, 1, 3)
        matrix = _image(settings, width, pan * (panned > 0), False, rng) @ matrix
    return matrix


def _as_one(settings: AugmentationSettings, rng: np.random.Generator) -> Matrix:
    """Draw a stereo matrix that flips both channels together, so that the mid stays the mid."""
    gain, width, pan, flip, swap, panned = rng.uniform(-1, 1, 6)
    sign = -1 if flip < 0 else 1
    image = _image(settings, width, pan * (panned > 0), settings.swap_channels and swap < 0, rng)
    return np.asarray(sign * 10 ** (gain * settings.gain_db / 20) * image)


def _image(
    settings: AugmentationSettings, width: float, pan: float, swap: bool, rng: np.random.Generator
) -> Matrix:
    """Build a stereo matrix that changes the width and the pan, each by an amount within ±1."""
    side = 10 ** (width * settings.width_db / 20) * (-1 if swap else 1)
    side *= rng.random() >= (_MONO_CHANCE if settings.width_db else 0)
    pan *= _MAX_PAN if settings.width_db else 0
    return MID_SIDE @ np.array([[1, 0], [pan, side]]) @ MID_SIDE / 2


def _equalizer(settings: AugmentationSettings, rng: np.random.Generator) -> NDArray[np.float32]:
    """Draw the weights of a smooth equaliser, whose gain deviates by `equalizer_db`."""
    deviation = settings.equalizer_db * math.log(10) / 20 / (EQUALIZER_TERMS / 2) ** 0.5
    return rng.normal(0, deviation, EQUALIZER_TERMS).astype(np.float32)
