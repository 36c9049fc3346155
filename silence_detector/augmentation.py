"""Random changes to the detector's training sources, so that few songs give many mixtures."""

import numpy as np
import scipy.fft
from scipy.signal import fftconvolve

from datasets_catalog.base.units import ANALYSIS_RATE, Audio, Decibels, to_samples
from datasets_catalog.labelled.crops import Crop, CropSampler

_EQUALIZER_HZ = np.geomspace(50, 8000, 8)
_FADE_SAMPLES = 320
_SWAP_CHANCE, _LAYER_CHANCE, _MUTE_CHANCE, _GATE_CHANCE = 0.6, 0.2, 0.3, 0.15
_GAIN_DB, _EQUALIZER_DB, _SPEED_SEMITONES = 10.0, 10.0, 6.0
_HARMONY_SEMITONES = (-12, -9, -8, -7, -5, -4, -3, 0, 0)
_MOST_SINGERS, _DETUNE_SEMITONES, _BACKING_DB = 4, 0.1, 8.0
_REVERB_S, _CUTOFF_HZ = (0.3, 2.0), (500, 8000)


def augmented_sources(
    crop: Crop, n_samples: int, sampler: CropSampler, rng: np.random.Generator
) -> Audio:
    """Make random (sources, n_samples) at 16 kHz from a crop.

    Each source may be muted, replaced by another song's, doubled by one, or cut off part of the
    way. Each take gets a random speed, equaliser and gain.
    """

    def speed() -> float:
        return 2 ** (rng.uniform(-1, 1) * _SPEED_SEMITONES / 12)

    n_sources = len(crop[0].source_names)
    sources = np.zeros((n_sources, n_samples), np.float32)
    muted = rng.random(n_sources) < _MUTE_CHANCE
    muted[rng.integers(n_sources)] &= not muted.all()
    own_speed = speed()  # one song's sources stay in tune and in time
    for index in np.flatnonzero(~muted).tolist():
        takes = [(crop, own_speed)]
        if rng.random() < _SWAP_CHANCE:
            takes = [(sampler.draw(rng, audible=index), speed())]
        if rng.random() < _LAYER_CHANCE:
            takes.append((sampler.draw(rng, audible=index), speed()))
        for (song, start_s), pace in takes:
            length = 64 * scipy.fft.next_fast_len(round(n_samples * pace / 64), real=True)
            audio = song.analysis_source(index, to_samples(start_s, ANALYSIS_RATE), length)
            if audio.any():
                audio = stretch_and_equalize(audio, n_samples, _EQUALIZER_DB, rng)
                sources[index] += audio * 10 ** (rng.uniform(-1, 1) * _GAIN_DB / 20)
        if rng.random() < _GATE_CHANCE:
            sources[index] *= gate(n_samples, rng)
    return sources


def stretch_and_equalize(
    audio: Audio, n_samples: int, range_db: Decibels, rng: np.random.Generator
) -> Audio:
    """Resample `audio` to `n_samples` and colour it at random, in one pass through its spectrum."""
    spectrum = scipy.fft.rfft(audio)[: n_samples // 2 + 1]
    gains = 10 ** (rng.uniform(-range_db, range_db, len(_EQUALIZER_HZ)) / 20)
    curve = np.interp(np.arange(len(spectrum)), _EQUALIZER_HZ * n_samples / ANALYSIS_RATE, gains)
    return scipy.fft.irfft(spectrum * curve.astype(np.float32), n_samples) * n_samples / len(audio)


def gate(n_samples: int, rng: np.random.Generator) -> Audio:
    """Draw a gain for each sample, which opens or closes at a random moment."""
    ramp = (np.arange(n_samples, dtype=np.float32) - int(rng.integers(n_samples))) / _FADE_SAMPLES
    return np.clip(ramp if rng.random() < 0.5 else -ramp, 0, 1)


def as_backing_vocals(voice: Audio, rng: np.random.Generator) -> Audio:
    """Turn a lead voice into a few in harmony, which are reverberant, dull and a little quieter."""
    n_samples, choir = len(voice), np.zeros_like(voice)
    for _ in range(rng.integers(2, _MOST_SINGERS + 1)):
        pace = 2 ** (rng.normal(rng.choice(_HARMONY_SEMITONES), _DETUNE_SEMITONES) / 12)
        part = voice[: 64 * int(n_samples * pace / 64)]
        choir += stretch_and_equalize(part, n_samples, _EQUALIZER_DB, rng)
    n_echo = to_samples(rng.uniform(*_REVERB_S), ANALYSIS_RATE)
    room = rng.normal(size=n_echo) * np.exp(-6 * np.arange(n_echo) / n_echo)
    choir = rng.random() * choir + fftconvolve(choir, room / np.linalg.norm(room))[:n_samples]
    cutoff_hz = np.exp(rng.uniform(*np.log(_CUTOFF_HZ)))
    low_pass = 1 / (1 + (scipy.fft.rfftfreq(n_samples, 1 / ANALYSIS_RATE) / cutoff_hz) ** 2)
    choir = scipy.fft.irfft(scipy.fft.rfft(choir) * low_pass, n_samples)
    return choir * voice.std() / (choir.std() + 1e-9) * 10 ** (-rng.uniform(0, _BACKING_DB) / 20)
