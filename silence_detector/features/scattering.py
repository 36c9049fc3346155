"""Order-2 scattering of 16 kHz audio, with Kymatio's filter bank for J=8, Q=8.

A path is `|x * psi1| * phi` or `||x * psi1| * psi2| * phi`. Three things make it fast:

- Audio is cut into overlapping blocks of one length, so filters are built once and FFTs are short.
- A modulus does not change when its argument is shifted in frequency. So only the band that a
  wavelet covers is multiplied, and it is transformed back at a rate that suits its width.
- Envelopes are real, and only their lowest bins survive `phi`.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from kymatio.scattering1d.filter_bank import scattering_filter_factory
from torch import Tensor, nn

FRAME_SAMPLES = 256
N_CHANNELS = 7
"""The first order, then one channel for each second-order wavelet."""
N_BANDS = 54
CONTEXT_SAMPLES = 10 * FRAME_SAMPLES
"""A frame this far from an edge does not feel it: four deviations of the slowest path."""

_BLOCK_FRAMES = 128
_BLOCK_SAMPLES = _BLOCK_FRAMES * FRAME_SAMPLES
_CONTEXT_FRAMES = CONTEXT_SAMPLES // FRAME_SAMPLES
_KEPT_FRAMES = _BLOCK_FRAMES - 2 * _CONTEXT_FRAMES
_FRAME_BINS = _BLOCK_FRAMES // 2 + 1
_NEGLIGIBLE_GAIN = 1e-7

# The modulus widens a band, so an envelope is sampled at many times its wavelet's deviation in
# frequency. These multiples keep each path within 1% of Kymatio's on music.
_FIRST_ORDER_RATE = 20
_SECOND_ORDER_RATE = 10
_CHEAP_SAMPLES_PER_FRAME = 8
"""An envelope this slow costs so little that it is not slowed further."""


class _Batch(NamedTuple):
    """How many blocks, and how many samples of envelopes, are computed at once."""

    blocks: int
    envelope_samples: int


_CPU_BATCH = _Batch(24, 1 << 19)  # stays in the cache
_GPU_BATCH = _Batch(256, 1 << 25)  # launches few kernels


class _Wavelet(NamedTuple):
    """A wavelet, as its gains over the band of a block's spectrum that it covers."""

    octave: int
    """Kymatio's `j`. A second-order wavelet follows the first-order ones of a lower `j`."""
    first_bin: int
    """Where `gains` starts in a block's spectrum; negative if it reaches below 0 Hz."""
    gains: Tensor
    n_samples: int
    """The length of a block's envelope."""


def _envelope_length(sigma: float, octave: int, rate: float) -> int:
    """Choose a block's envelope length: 8, 12, 16, 24, ... samples a frame, at most Kymatio's."""
    needed = max(rate * sigma * FRAME_SAMPLES, _CHEAP_SAMPLES_PER_FRAME)
    enough = min(factor * 2 ** math.ceil(math.log2(needed / factor)) for factor in (2, 3))
    return _BLOCK_FRAMES * min(enough, FRAME_SAMPLES >> octave)


def _wavelet(psi: dict, rate: float) -> _Wavelet:
    """Cut one of Kymatio's filters down to the band that it covers."""
    n_samples = _envelope_length(psi["sigma"], psi["j"], rate)
    bins = round(psi["xi"] * _BLOCK_SAMPLES) + np.arange(-_BLOCK_SAMPLES // 2, _BLOCK_SAMPLES // 2)
    gains = psi["levels"][0][bins % _BLOCK_SAMPLES]
    strongest = np.argsort(-np.abs(gains))[:n_samples]
    covered = strongest[np.abs(gains[strongest]) > _NEGLIGIBLE_GAIN]
    band = gains[covered.min() : covered.max() + 1][:n_samples]
    first_bin = int(bins[covered.min()])
    return _Wavelet(psi["j"], first_bin, torch.tensor(band, dtype=torch.complex64), n_samples)


class _FilterBank(NamedTuple):
    """The wavelets of both orders, and the low-pass filter."""

    first_order: list[list[_Wavelet]]
    """From high to low, in groups of one octave and one envelope length."""
    second_order: list[_Wavelet]
    low_pass: Tensor
    """(channels, bands, 1, bins): `phi`, times each path's scale."""


def _path_scales(first_octaves: Sequence[int], second_octaves: Sequence[int]) -> Tensor:
    """Give each path's gain, (channels, bands). In Kymatio 0.3 a filter of octave j has 2^-j."""
    first = 0.5 ** torch.tensor(first_octaves)
    return torch.stack([first, *(first * 0.5**octave for octave in second_octaves)])


@cache
def _filter_bank(device: torch.device) -> _FilterBank:
    """Build the filters from Kymatio's, once for each device."""
    phi, psi1, psi2 = scattering_filter_factory(_BLOCK_SAMPLES, J=8, Q=(8, 1), T=FRAME_SAMPLES)

    def prepared(psi: dict, rate: float) -> _Wavelet:
        wavelet = _wavelet(psi, rate)
        return wavelet._replace(gains=wavelet.gains.to(device))

    first = [prepared(psi, _FIRST_ORDER_RATE) for psi in psi1]
    second = [prepared(psi, _SECOND_ORDER_RATE) for psi in psi2 if psi["j"] > 0]
    groups = itertools.groupby(first, lambda wavelet: (wavelet.octave, wavelet.n_samples))
    scales = _path_scales([psi.octave for psi in first], [psi.octave for psi in second])
    low_pass = scales[..., None, None] * torch.tensor(phi["levels"][0][:_FRAME_BINS])
    return _FilterBank(
        [list(group) for _, group in groups], second, low_pass.to(device, torch.complex64)
    )


def _blocks(audio: Tensor) -> Tensor:
    """Cut (batch, samples) into overlapping blocks, mirrored at both ends as in Kymatio."""
    n_samples = audio.shape[-1]
    hop = _KEPT_FRAMES * FRAME_SAMPLES
    period = 2 * (n_samples - 1)
    outside = torch.arange(1, CONTEXT_SAMPLES + 1, device=audio.device) % period
    inside = torch.minimum(outside, period - outside)
    filler = audio.new_zeros(len(audio), -n_samples % hop)
    padded = torch.cat([audio[:, inside.flip(0)], audio, audio[:, -1 - inside], filler], dim=-1)
    return padded.unfold(-1, _BLOCK_SAMPLES, hop)


def _band(spectrum: Tensor, wavelet: _Wavelet, out: Tensor) -> None:
    """Multiply a real signal's half `spectrum` by a wavelet, and write that band into `out`."""
    nyquist = spectrum.shape[-1] - 1
    start, stop = wavelet.first_bin, wavelet.first_bin + len(wavelet.gains)
    below, above = max(0, -start), max(0, stop - 1 - nyquist)
    inside = slice(below, len(wavelet.gains) - above)
    torch.mul(spectrum[..., start + below : stop], wavelet.gains[inside], out=out[..., inside])
    if below:
        mirrored = spectrum[..., 1 : below + 1].flip(-1).conj_physical_()
        torch.mul(mirrored, wavelet.gains[:below], out=out[..., :below])
    if above:
        mirrored = spectrum[..., nyquist - above : nyquist].flip(-1).conj_physical_()
        torch.mul(mirrored, wavelet.gains[-above:], out=out[..., inside.stop : inside.stop + above])


def _envelope_spectra(spectrum: Tensor, wavelets: Sequence[_Wavelet]) -> Tensor:
    """Give the half spectra of `|x * psi|` from that of `x`, as (wavelets, ..., fewer bins)."""
    bands = spectrum.new_zeros(len(wavelets), *spectrum.shape[:-1], wavelets[0].n_samples)
    for wavelet, band in zip(wavelets, bands, strict=True):
        _band(spectrum, wavelet, out=band)
    # Several times faster than `abs`, which guards against an overflow that audio cannot cause.
    squares = torch.view_as_real(torch.fft.ifft(bands, norm="forward")).square_()
    envelopes = (squares[..., 0] + squares[..., 1]).sqrt_()
    return torch.fft.rfft(envelopes, norm="forward")


def _scatter_blocks(blocks: Tensor, bank: _FilterBank, batch_samples: int) -> Tensor:
    """Transform (blocks, block samples) into (channels, bands, blocks, kept frames)."""
    spectra = torch.fft.rfft(blocks, norm="forward")
    paths = spectra.new_zeros(N_CHANNELS, N_BANDS, len(blocks), _FRAME_BINS)
    bands = slice(0, 0)
    for group in bank.first_order:
        bands = slice(bands.stop, bands.stop + len(group))
        step = max(1, batch_samples // (len(group) * group[0].n_samples))
        for start in range(0, len(blocks), step):
            rows = slice(start, start + step)
            first = _envelope_spectra(spectra[rows], group)
            paths[0, bands, rows] = first[..., :_FRAME_BINS]
            for channel, wavelet in enumerate(bank.second_order, start=1):
                if wavelet.octave > group[0].octave:
                    (second,) = _envelope_spectra(first, [wavelet])
                    paths[channel, bands, rows] = second[..., :_FRAME_BINS]
    frames = torch.fft.irfft(paths.mul_(bank.low_pass), norm="forward")
    return frames[..., _CONTEXT_FRAMES:-_CONTEXT_FRAMES]


class Scattering(nn.Module):
    """The scattering transform as an image over frequency and time. It passes no gradient.

    Bands run from high to low, as in Kymatio. Channel 0 is the first order; channels 1 to 6 are
    the second, from fast modulations to slow, with zeros where a path does not exist.
    """

    @torch.no_grad()
    def forward(self, audio: Tensor) -> Tensor:
        """Map (batch, samples) to (batch, 7, 54, samples / 256); frame t is centred on 256 t."""
        if audio.ndim != 2 or not audio.numel() or audio.shape[-1] % FRAME_SAMPLES:
            raise ValueError(
                f"Scattering takes (batch, samples) with a positive multiple of {FRAME_SAMPLES} "
                f"samples, not {tuple(audio.shape)}."
            )
        bank = _filter_bank(audio.device)
        batch = _CPU_BATCH if audio.is_cpu else _GPU_BATCH
        blocks = _blocks(audio.float())
        result = blocks.new_empty(len(audio), N_CHANNELS, N_BANDS, audio.shape[-1] // FRAME_SAMPLES)
        places = (place for clip in result for place in clip.split(_KEPT_FRAMES, dim=-1))
        for some in blocks.flatten(0, 1).split(batch.blocks):
            for frames in _scatter_blocks(some, bank, batch.envelope_samples).unbind(2):
                place = next(places)
                place.copy_(frames[..., : place.shape[-1]])
        # Rounding leaves tiny negative values beside silence, and callers take logarithms.
        return result.clamp_min_(0)
