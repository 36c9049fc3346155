"""Random synthesiser parts, which stand in for the timbres that a few songs lack."""

import numpy as np

from datasets_catalog.units import ANALYSIS_RATE, Audio

NOTES = {"bass": (26, 48), "other": (50, 84), "accompaniment": (26, 84)}
"""The sources that a synthesiser may play, and the range of their MIDI notes."""
_TABLE_SAMPLES = 2048
_MOST_VOICES = 3
_LOWEST_CHORD = 50


def synthesized(source: str, n_samples: int, rng: np.random.Generator) -> Audio:
    """A line or chords on a random grid, from a pad to a pluck, at a mean square of 1."""
    root = rng.uniform(*NOTES[source])
    step = round(ANALYSIS_RATE * np.exp(rng.uniform(np.log(0.1), np.log(1.5))))
    note, age = np.divmod(np.arange(n_samples) + rng.integers(step), step)
    n_notes = note[-1] + 1
    age_s = np.arange(step, dtype=np.float32) / ANALYSIS_RATE  # within a note

    def draw(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    held_s = rng.uniform(0.6, 1.1) * step / ANALYSIS_RATE
    attack = np.minimum(1, age_s / draw(0.002, 0.1))
    release = np.clip((held_s - age_s) / 0.01, 0, 1)
    envelope = attack * np.exp(-age_s / draw(0.08, 5)) * release
    accents = (rng.uniform(0.6, 1, n_notes) * (rng.random(n_notes) < 0.9)).astype(np.float32)
    brightness = np.exp(-age_s / draw(0.03, 3))[age]
    vibrato = 1 + draw(1e-4, 1e-2) * np.sin(2 * np.pi * rng.uniform(4, 7) * age_s)

    audio = np.zeros(n_samples, np.float32)
    voices = 1 if root < _LOWEST_CHORD else rng.integers(1, _MOST_VOICES + 1)
    root_hz = 440 * 2 ** ((root - 69) / 12)
    bright, dark = _wave_tables(1.5 * root_hz, draw(1, 30), rng)
    for _ in range(voices):
        moves = rng.integers(-5, 8, n_notes) * (rng.random(n_notes) < rng.random())
        hz = root_hz * 2 ** ((moves + rng.normal(0, 0.08)) / 12)
        phase = np.cumsum(hz[note] * vibrato[age]) * (_TABLE_SAMPLES / ANALYSIS_RATE)
        index = phase.astype(np.intp) & (_TABLE_SAMPLES - 1)
        audio += dark[index] + brightness * (bright - dark)[index]
    audio *= envelope[age] * accents[note]
    return audio / (audio.std() + 1e-10)


def _wave_tables(highest_hz: float, cutoff: float, rng: np.random.Generator) -> tuple[Audio, Audio]:
    """One period with its filter open, and with it closing at the harmonic `cutoff`."""
    harmonic = np.arange(1, max(2, int(ANALYSIS_RATE / 2 / highest_hz)))
    gains = harmonic ** -rng.uniform(0.5, 2) * 10 ** (rng.normal(0, 4, len(harmonic)) / 20)
    gains[1::2] *= rng.choice([0.1, 1, 1])  # from a square wave to a sawtooth
    bright, dark = (
        np.fft.irfft(np.append(0, 1j * gains / (1 + (harmonic / edge) ** 2)), _TABLE_SAMPLES)
        for edge in (4 * cutoff, cutoff)
    )
    return bright.astype(np.float32), dark.astype(np.float32)
