"""Compose and synthesise a simple song in which the instruments come and go."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds, to_samples

Signal: TypeAlias = NDArray[np.float32]

_VOWEL_FORMANTS_HZ = np.array(
    [(750, 1200, 2600), (500, 1850, 2550), (320, 2250, 3000), (520, 880, 2450), (350, 800, 2300)]
)
_TABLE_SAMPLES = 4096
_TURN = 2 * np.pi
_Notes: TypeAlias = Iterator[tuple[float, Signal]]
"""Each note's start in beats, and its sound."""

_BEATS_PER_BAR = 4
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 3, 5, 7, 9, 10))
_BAR_RHYTHMS = ((1, 1, 1, 1), (1.5, 0.5, 2), (1, 0.5, 0.5, 2), (1.5, 1.5, 1), (0.5, 1, 0.5, 1, 1))
_LEVELS_DB = {"drums": -26, "bass": -26, "vocals": -25, "guitar": -31, "piano": -31, "synth": -33}
_PANS = {"drums": 0.15, "bass": 0.05, "vocals": 0.15, "guitar": 0.6, "piano": 0.6, "synth": 0.4}
_REST_S = 10.0
REST_SHARE = 0.35
_FADE_S = 0.02
_PEAK = 0.9


@dataclass(frozen=True)
class _Score:
    """The tempo, key and chords that all the instruments of a song follow."""

    beat_s: Seconds
    n_bars: int
    tonic: float
    """In semitones above C. It is not a whole number: no two bands tune alike."""
    scale: tuple[int, ...]
    chords: tuple[int, ...]
    """The degree of each bar's root, repeated through the song."""

    def bars(self) -> Iterator[tuple[int, int]]:
        """Yield each bar's first beat and root."""
        starts = range(0, self.n_bars * _BEATS_PER_BAR, _BEATS_PER_BAR)
        return zip(starts, itertools.cycle(self.chords))

    def hz(self, degree: int, lowest_note: int) -> float:
        """Give the pitch of a scale's degree, in the octave above the MIDI note `lowest_note`."""
        note = self.tonic + self.scale[degree % len(self.scale)]
        return 440 * 2 ** ((lowest_note + (note - lowest_note) % 12 - 69) / 12)


def compose(
    seed: int, duration_s: Seconds, rest_share: float = REST_SHARE, n_verses: int = 1
) -> dict[str, Audio]:
    """Make a song's drums, bass, vocals, guitar, piano and synth, each as (channels, samples).

    The synth plays throughout. Each of the others rests once in each verse, in exact silence, for
    `rest_share` of the verse and at most 10 s. No sum of instruments clips.
    """
    rng = np.random.default_rng(seed)
    beat_s = 60 / rng.uniform(88, 138)
    score = _Score(
        beat_s=beat_s,
        n_bars=int(duration_s / (beat_s * _BEATS_PER_BAR)) + 1,
        tonic=int(rng.integers(12)) + rng.uniform(-0.3, 0.3),
        scale=_SCALES[rng.integers(len(_SCALES))],
        chords=(0, *rng.permutation(range(1, 6))[:3].tolist(), *rng.integers(6, size=4).tolist()),
    )
    verse_s = duration_s / n_verses
    rest_s = min(_REST_S, rest_share * verse_s)
    # Spread out, so that one source's rest says nothing about another's.
    places = [*rng.permutation([0, 0.4, 0.8]) + rng.uniform(0, 0.2, 3), *rng.uniform(size=2), None]
    players = (_play_drums, _play_bass, _sing, _play_guitar, _play_piano, _play_synth)
    song = {}
    envelope = np.zeros(to_samples(duration_s), np.float32)
    for name, play, place in zip(_LEVELS_DB, players, places, strict=True):
        track = _render(play(score, rng), beat_s, to_samples(duration_s))
        level = 10 ** ((_LEVELS_DB[name] + rng.uniform(-2, 2)) / 20)
        track *= level / max(float(track[::7].std()), 1e-6)
        if place is not None:
            for verse in range(n_verses):
                start_s = verse * verse_s + place * (verse_s - rest_s)
                _silence(track, to_samples(start_s), to_samples(start_s + rest_s))
        angle = np.pi / 4 * (1 + rng.uniform(-1, 1) * _PANS[name])
        gains = np.sqrt(CHANNELS) * np.array([[np.cos(angle)], [np.sin(angle)]])
        song[name] = gains.astype(np.float32) * track
        envelope += np.abs(song[name][gains.argmax()])
    peak = float(envelope.max())
    for audio in song.values():
        audio *= _PEAK / max(peak, _PEAK)
    return song


def _render(notes: _Notes, beat_s: Seconds, n_samples: int) -> Signal:
    """Add notes up into one mono track."""
    track = np.zeros(n_samples, np.float32)
    for beat, sound in notes:
        place = track[to_samples(beat * beat_s) :][: len(sound)]
        place += sound[: len(place)]
    return track


def _silence(track: Signal, start: int, end: int) -> None:
    """Silence a stretch of a track in place, with short fades beside it."""
    track[start:end] = 0
    fade = np.linspace(0, 1, to_samples(_FADE_S), dtype=np.float32)
    for edge in (track[:start][::-1], track[end:]):
        edge[: len(fade)] *= fade[: len(edge)]


def _rhythm(rng: np.random.Generator) -> list[tuple[float, float]]:
    """Draw one bar of notes, as their starts and lengths in beats."""
    lengths: Iterable[float] = _BAR_RHYTHMS[rng.integers(len(_BAR_RHYTHMS))]
    return list(zip(itertools.accumulate(lengths, initial=0.0), lengths, strict=False))


def _play_drums(score: _Score, rng: np.random.Generator) -> _Notes:
    """Yield the song's kick, snare and hi-hat hits, each as its beat and its audio."""
    kick, snare, hat = _drum_kit(rng)
    kicks = (0, 2, float(rng.choice([0.75, 1.5, 2.5, 3.5])))
    hats_per_beat = int(rng.choice([2, 2, 4]))
    for index, (bar, _) in enumerate(score.bars()):
        fill = (3.5, 3.75) if index % 4 == 3 else ()
        yield from ((bar + beat, kick) for beat in kicks)
        yield from ((bar + beat, snare * rng.uniform(0.8, 1)) for beat in (1, 3, *fill))
        for step in range(_BEATS_PER_BAR * hats_per_beat):
            yield bar + step / hats_per_beat, hat * rng.uniform(0.6, 1)


def _play_bass(score: _Score, rng: np.random.Generator) -> _Notes:
    """Yield the notes of a bass line on each bar's chord, each as its beat and its audio."""
    note = cache(partial(_struck_string, brightness=rng.uniform(0.35, 0.6), decay_s=1.5))
    line = [(beat, length, int(rng.choice([0, 0, 2, 4]))) for beat, length in _rhythm(rng)]
    for bar, root in score.bars():
        for beat, length, step in line:
            yield bar + beat, note(score.hz(root + step * (beat > 0), 31), length * score.beat_s)


def _sing(score: _Score, rng: np.random.Generator) -> _Notes:
    """Yield a melody of sung vowels that wanders around each bar's chord."""
    lowest_note, vibrato_hz = int(rng.integers(52, 61)), rng.uniform(5, 6.5)
    vowels = _VOWEL_FORMANTS_HZ * rng.uniform(0.95, 1.15)
    for bar, root in score.bars():
        degree = root + int(rng.choice([0, 2, 4]))
        for beat, length in _rhythm(rng):
            hz = score.hz(degree, lowest_note)
            vowel = vowels[rng.integers(len(vowels))]
            yield bar + beat, _sung_vowel(hz, length * score.beat_s, vowel, vibrato_hz)
            degree += int(rng.choice([-2, -1, -1, 1, 1, 2]))


def _play_guitar(score: _Score, rng: np.random.Generator) -> _Notes:
    """Yield an arpeggio of each bar's chord in eighth notes, each as its beat and its audio."""
    note = cache(partial(_struck_string, brightness=rng.uniform(0.75, 0.88), decay_s=0.3))
    arpeggio = rng.permutation([0, 2, 4, 7, 0, 2, 4, 4]).tolist()
    for bar, root in score.bars():
        for eighth, step in enumerate(arpeggio):
            yield bar + eighth / 2, note(score.hz(root + step, 64), score.beat_s)


def _play_piano(score: _Score, rng: np.random.Generator) -> _Notes:
    """Yield the notes of each bar's triad in one rhythm, each as its beat and its audio."""
    note = cache(partial(_struck_string, brightness=rng.uniform(0.4, 0.6), decay_s=0.9))
    rhythm = _rhythm(rng)
    for bar, root in score.bars():
        for (beat, length), step in itertools.product(rhythm, (0, 2, 4)):
            yield bar + beat, note(score.hz(root + step, 58), length * score.beat_s)


def _play_synth(score: _Score, rng: np.random.Generator) -> _Notes:
    """Yield the notes of a triad that is held through each bar, each as its beat and its audio."""
    note = cache(partial(_synth_pad, brightness=rng.uniform(0.3, 0.6)))
    for (bar, root), step in itertools.product(score.bars(), (0, 2, 4)):
        yield bar, note(score.hz(root + step, 55), (_BEATS_PER_BAR + 0.15) * score.beat_s)


def _sample_times(duration_s: Seconds) -> Signal:
    """Give the time in seconds of each sample of a sound of this duration."""
    return np.arange(to_samples(duration_s), dtype=np.float32) / np.float32(SAMPLE_RATE)


def _faded(signal: Signal, attack_s: Seconds, release_s: Seconds) -> Signal:
    """Fade a signal in and out in place, and return it."""
    for edge, fade_s in ((signal, attack_s), (signal[::-1], release_s)):
        n_samples = min(to_samples(fade_s), len(signal))
        edge[:n_samples] *= np.linspace(0, 1, n_samples, dtype=np.float32)
    return signal


def _oscillator(cycles: Signal, harmonics: NDArray[np.floating]) -> Signal:
    """Make a wave of level 1 with these harmonic amplitudes, at phases given in cycles."""
    spectrum = np.concatenate([[0], -1j * harmonics * (-1.0) ** (np.arange(len(harmonics)) // 2)])
    table = np.fft.irfft(spectrum, _TABLE_SAMPLES)
    table = (table / table.std()).astype(np.float32)
    return table[(cycles * _TABLE_SAMPLES).astype(np.int32) & (_TABLE_SAMPLES - 1)]


def _harmonic_numbers(frequency_hz: float, highest_hz: float) -> NDArray[np.floating]:
    """Give 1, 2, 3, ... for the harmonics of a pitch that lie below `highest_hz`."""
    return np.arange(1.0, max(2, highest_hz / frequency_hz))


def _band_noise(rng: np.random.Generator, n_samples: int, low_hz: float, high_hz: float) -> Signal:
    """Draw white noise of level 1 within a band of frequencies."""
    spectrum = np.fft.rfft(rng.standard_normal(n_samples))
    frequencies = np.fft.rfftfreq(n_samples, 1 / SAMPLE_RATE)
    noise = np.fft.irfft(spectrum * ((frequencies > low_hz) & (frequencies < high_hz)), n_samples)
    return (noise / noise.std()).astype(np.float32)


def _drum_kit(rng: np.random.Generator) -> list[Signal]:
    """Synthesise one hit each of a kick drum, a snare and a hi-hat."""
    t, short = _sample_times(0.3), _sample_times(0.2)
    cycles = rng.uniform(46, 62) * t + rng.uniform(2.5, 4) * (1 - np.exp(-t / 0.025))
    beater = 0.3 * _band_noise(rng, len(t), 1000, 5000) * np.exp(-t / 0.006)
    kick = np.sin(_TURN * cycles) * np.exp(-t / rng.uniform(0.06, 0.1)) + beater
    shell = 0.5 * np.sin(_TURN * rng.uniform(170, 230) * t) * np.exp(-t / 0.04)
    wires = 0.35 * _band_noise(rng, len(t), 1200, 9000) * np.exp(-t / rng.uniform(0.05, 0.09))
    lowest_hz = rng.uniform(4500, 6000)  # a detector hears up to 8 kHz
    metal = _band_noise(rng, len(short), lowest_hz, 14000)
    hat = 0.2 * metal * np.exp(-short / rng.uniform(0.025, 0.05))
    return [_faded(hit, 5e-4, 0.05) for hit in (kick, shell + wires, hat)]


def _struck_string(
    frequency_hz: float, duration_s: Seconds, brightness: float, decay_s: Seconds
) -> Signal:
    """Synthesise a bass, piano or guitar note, whose overtones die before its fundamental."""
    t = _sample_times(duration_s)
    numbers = _harmonic_numbers(frequency_hz, min(5000, 14 * frequency_hz))
    bright = _oscillator(frequency_hz * t, brightness**numbers) * np.exp(-2 * t / decay_s)
    dull = _oscillator(frequency_hz * t, 0.3**numbers) * np.exp(-t / decay_s)
    return _faded(bright + 0.6 * dull, 0.004, 0.03)


def _synth_pad(frequency_hz: float, duration_s: Seconds, brightness: float) -> Signal:
    """Synthesise a sustained note that fades in and out. `brightness` raises its overtones."""
    harmonics = brightness ** _harmonic_numbers(frequency_hz, 3000)
    return _faded(_oscillator(frequency_hz * _sample_times(duration_s), harmonics), 0.08, 0.08)


def _sung_vowel(
    frequency_hz: float, duration_s: Seconds, formants_hz: NDArray[np.floating], vibrato_hz: float
) -> Signal:
    """Synthesise a sung note with three formants, which scoops up and then gains vibrato."""
    t = _sample_times(duration_s)
    numbers = _harmonic_numbers(frequency_hz, 5500)
    detuning = (numbers[:, None] * frequency_hz - formants_hz) / np.array([110, 140, 220])
    resonance = (np.array([1, 1.1, 1.3]) / (1 + detuning**2)).sum(axis=1)
    vibrato = 0.03 * np.minimum(t / 0.2, 1) * np.sin(_TURN * vibrato_hz * t)
    bend = np.cumsum(vibrato - 0.08 * np.exp(-t / 0.04)) / SAMPLE_RATE
    tone = _oscillator(frequency_hz * (t + bend), (resonance + 0.05) / np.sqrt(numbers))
    return _faded(tone, 0.04, 0.06)
