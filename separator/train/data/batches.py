"""Read the sampler's examples, with their augmentations, into batches with named fields.

A batch holds waveforms, or for the band masker sums over the bands of their spectrograms. With X
the mixture and S a source, a mask m leaves a band the squared error

    m² Σ|X|² - 2m Σ Re(X S*) + Σ|S|²

so its loss needs three sums, and no gradient passes through a transform. Pitch, tempo and
equalisation then cost next to nothing: they are another FFT size, another hop and a gain per bin.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds, to_samples
from separator.models.band_masker import bands
from separator.settings import SeparatorSettings
from separator.train.data import effects
from separator.train.data.augmentation import MID_SIDE, Matrix, Passage, augmented, unchanged
from separator.train.data.examples import Example, Stream
from separator.train.data.sampler import Material, Sampler

_SIZE_STEP = 32


class Waveforms:
    """Reads examples as `targets`, (batch, sources, channels, samples), and any `equalizers`."""

    def __init__(self, n_sources: int, length_s: Seconds) -> None:
        self._n_sources, self._n_samples = n_sources, to_samples(length_s)

    def samples_needed(self, semitones: float, tempo: float) -> int:
        """Count the samples that one example reads at this change of pitch and tempo."""
        return effects.samples_needed(self._n_samples, semitones, tempo)

    def fields(self, examples: Sequence[Sequence[Passage]]) -> dict[str, Tensor]:
        """Read and mix each example's passages into the fields of a batch."""
        leading = len(examples), self._n_sources
        targets = torch.zeros(*leading, CHANNELS, self._n_samples)
        equalizers = np.zeros((*leading, effects.EQUALIZER_TERMS), np.float32)
        for index, passages in enumerate(examples):
            for passage in passages:
                for part, audio in zip(passage.parts, self._played(passage), strict=True):
                    row = part.target.sources[0]
                    mix_channels(part.stereo, audio, targets[index, row])
                    equalizers[index, row] = part.equalizer
        if not equalizers.any():
            return {"targets": targets}
        return {"targets": targets, "equalizers": torch.from_numpy(equalizers)}

    def _played(self, passage: Passage) -> Sequence[Audio]:
        """Read each part of a passage at its pitch and tempo."""
        parts = passage.read(self.samples_needed(passage.semitones, passage.tempo))
        if not passage.semitones and passage.tempo == 1:
            return parts
        rows = np.concatenate(parts)
        if passage.semitones:
            rows = effects.transposed(rows, passage.semitones)
        if passage.tempo != 1:
            rows = effects.stretched(rows, passage.tempo, self._n_samples)
        return np.split(rows[:, : self._n_samples], len(parts))


def mix_channels(matrix: Matrix, audio: Audio, out: Tensor) -> Tensor:
    """Write `matrix @ audio` into `out`. BLAS is slow at a matrix this small."""
    left, right = torch.from_numpy(audio)
    for row, (of_left, of_right) in zip(out, matrix, strict=True):
        torch.mul(left, of_left, out=row).add_(right, alpha=of_right)
    return out


def finished_targets(batch: Mapping[str, Tensor]) -> Tensor:
    """Give a batch's targets after the equaliser, which is left to the batch's device."""
    if "equalizers" not in batch:
        return batch["targets"]
    return effects.equalized(batch["targets"], batch["equalizers"])


def band_sums(targets: Tensor) -> dict[str, Tensor]:
    """Give the band masker's features and loss terms, from (sources, 2, frames, bins) spectra."""
    mixture = torch.view_as_complex(torch.view_as_real(targets).sum(0))
    features, power = bands.features(mixture)
    return {
        "features": features,
        "power": power,
        "products": bands.band_products(targets, mixture),
        "energy": torch.stack([row @ row for row in bands.as_real(targets).flatten(1)]),
    }


class Bands:
    """Reads examples as the fields of `band_sums`. Its methods match those of `Waveforms`."""

    def __init__(self, n_sources: int, length_s: Seconds) -> None:
        self._n_sources, self._n_frames = n_sources, max(1, round(to_samples(length_s) / bands.HOP))
        hz = bands.measured_bins().double() * SAMPLE_RATE / bands.N_FFT
        self._curves = effects.equalizer_curves(hz).repeat_interleave(2, -1).float()

    def samples_needed(self, semitones: float, tempo: float) -> int:
        """Count the samples that one example reads at this change of pitch and tempo."""
        n_fft, hop = _framing(semitones, tempo)
        return n_fft + hop * (self._n_frames - 1)

    def fields(self, examples: Sequence[Sequence[Passage]]) -> dict[str, Tensor]:
        """Read each example's passages into a batch of features and band sums."""
        rows = [band_sums(self.spectra(passages)) for passages in examples]
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    def spectra(self, passages: Sequence[Passage]) -> Tensor:
        """Compute one example's (sources, 2, frames, measured bins) spectra of mid and side."""
        shape = (self._n_sources, CHANNELS, self._n_frames, bands.N_MEASURED)
        spectra = torch.zeros(shape, dtype=torch.complex64)
        for passage in passages:
            n_fft, hop = _framing(passage.semitones, passage.tempo)
            n_samples = self.samples_needed(passage.semitones, passage.tempo)
            for part, audio in zip(passage.parts, passage.read(n_samples), strict=True):
                matrix = MID_SIDE @ part.stereo * bands.N_FFT / n_fft
                mid_side = mix_channels(matrix, audio, torch.empty(CHANNELS, n_samples))
                measured = bands.as_real(bands.measured(bands.stft(mid_side, n_fft, hop)))
                gains = (torch.from_numpy(part.equalizer) @ self._curves).exp_()
                torch.mul(measured, gains, out=bands.as_real(spectra[part.target.sources[0]]))
        return spectra


def _framing(semitones: float, tempo: float) -> tuple[int, int]:
    """Choose the FFT size, with only small factors, and the hop that give this pitch and tempo."""
    size = bands.N_FFT * 2 ** (semitones / 12)
    n_fft = _SIZE_STEP * next_fast_len(round(size / _SIZE_STEP))
    return n_fft, round(n_fft / 2 * tempo)


Form = type[Waveforms] | type[Bands]


class Batches:
    """Loads the examples numbered `share` of a step's global batch. They depend on nothing else.

    A batch has the fields of its form, in which each target lies in the row of its first source.
    Its field `groups`, (batch, sources), gives for each source the row that holds it.
    """

    def __init__(
        self,
        material: Material,
        sources: Sequence[str],
        settings: SeparatorSettings,
        supervised_form: Form = Waveforms,
        remix_form: Form = Waveforms,
    ) -> None:
        self._settings, self._n_sources, augment = settings, len(sources), settings.augment
        self._supervised = supervised_form(len(sources), settings.extract_s)
        self._remix = remix_form(len(sources), settings.remix.excerpt_s)
        # The sampler has placed a remixed example's targets, and has heard them there.
        self._remix_augment = augment.model_copy(update={"shift_s": 0.0})
        longest = self._supervised.samples_needed(augment.taught_semitones, 1 + augment.tempo)
        self.sampler = Sampler(material, sources, settings, augment.shift_s + longest / SAMPLE_RATE)

    def supervised(self, step: int, share: range) -> dict[str, Tensor]:
        """Load a step's batch of labelled or pseudo-labelled examples."""
        settings, examples = self._settings, self.sampler.supervised(step, share)
        passages = [
            augmented(example, settings.augment, Stream.AUGMENTATION.rng(settings.seed, step, i))
            for i, example in zip(share, examples, strict=True)
        ]
        return self._supervised.fields(passages) | self._groups(examples)

    def remixed(self, source: str, step: int, share: range) -> dict[str, Tensor]:
        """Load a batch of excerpts in which `source` is silent, each with that source added."""
        examples: list[Example] = []
        passages: list[list[Passage]] = []
        for index in share:
            rng = Stream.REMIX_EXAMPLE.rng(self._settings.seed, step, index)
            examples.append(example := self.sampler.remixed(source, rng))
            if self._settings.remix.augment:
                passages.append(augmented(example, self._remix_augment, rng))
            else:
                passages.append(unchanged(example))
        return self._remix.fields(passages) | self._groups(examples)

    def _groups(self, examples: Sequence[Example]) -> dict[str, Tensor]:
        """Give the field `groups`: for each example and source, the row that holds it."""
        return {"groups": torch.tensor([example.groups(self._n_sources) for example in examples])}
