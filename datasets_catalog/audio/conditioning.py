"""Undo two faults of a recording that mislead every measure of level: infrasound and inversion.

An offset, a drift or a turntable's rumble has power and makes no sound. A separator hands it to the
bass, which then never seems to rest. Where the channels move against each other, as after a
miswired cable, their mean cancels whatever is in the centre. Ordinary music is left bit for bit.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from datasets_catalog.audio.volume import (
    HOP_S,
    QUIET_DB,
    Series,
    hop_power,
    hop_products,
    hop_starts,
)
from datasets_catalog.base.units import SAMPLE_RATE, Audio

_RATE_HZ = 300  # at which it is measured
_CUTOFF_HZ, _TAPS = 18, 131  # passes all up to 13 Hz, and nothing from 23 Hz
_SPAN = 2 * _RATE_HZ


class _Limit(NamedTuple):
    """A level of infrasound that ordinary mixes stay under, although kick drums leave some."""

    level_db: float
    """Relative to the channel, in a span of 2 s."""
    share: float
    """It counts if it is passed in this share of the spans."""
    in_a_row: int | None = None
    """It also counts if it is passed in so many consecutive spans."""

    def is_passed(self, relative_power: NDArray[np.floating]) -> bool:
        """Tell whether a channel's spans exceed this level often enough, or long enough."""
        is_over = relative_power > 10 ** (self.level_db / 10)
        n_spans = min(self.in_a_row or len(is_over), len(is_over))
        lasts = sliding_window_view(is_over, n_spans).all(axis=1).any()
        return bool(lasts or is_over.mean() >= self.share)


_OFFSET, _RUMBLE, _STEADY_RUMBLE = _Limit(-38, 0.25, 4), _Limit(-14, 0.25, 2), _Limit(-26, 0.9)


@cache
def _low_pass() -> NDArray[np.float64]:
    """Design the filter that keeps only infrasound, at `_RATE_HZ`."""
    taps = np.sinc((np.arange(_TAPS) - _TAPS // 2) * 2 * _CUTOFF_HZ / _RATE_HZ)
    taps *= np.kaiser(_TAPS, 7)
    # The three taps make up for the droop of going down to this rate and back along lines.
    return np.convolve(taps / taps.sum(), [-1 / 6, 4 / 3, -1 / 6])


class Infrasound:
    """A meter and remover of infrasound: `add` a track's blocks, then ask if it `is_notable`.

    Every block but the last holds a whole number of steps, which are 147 samples at 44.1 kHz.
    """

    def __init__(self, sample_rate: int = SAMPLE_RATE) -> None:
        self._step = round(sample_rate / _RATE_HZ)
        self._ramp = np.arange(self._step, dtype=np.float32) / self._step
        self._sums: list[NDArray[np.float32]] = []
        self._signal: dict[int, NDArray[np.float32]] = {}

    def add(self, block: Audio) -> None:
        """Measure the next block of (channels, samples)."""
        n_steps = block.shape[-1] // self._step
        steps = block[:, : n_steps * self._step].reshape(len(block), n_steps, self._step)
        sums = steps @ (1 - self._ramp), steps @ self._ramp, np.vecdot(steps, steps)
        self._sums.append(np.asarray(np.stack(sums, axis=1) / np.float32(self._step), np.float32))

    def is_notable(self) -> bool:
        """Tell whether any channel has much infrasound, and keep its course for `removed`."""
        channels = np.concatenate(self._sums, axis=-1) if self._sums else ()
        for channel, (falling, rising, power) in enumerate(channels):
            if len(power) >= _TAPS:
                slow = np.pad(falling[1:] + rising[:-1], 1, "edge")  # triangular windows
                padded = np.pad(slow, len(_low_pass()) // 2, "symmetric")
                low = np.convolve(padded, _low_pass(), "valid").astype(np.float32)
                if _stands_out(low[:-1], power):
                    self._signal[channel] = low
        return bool(self._signal)

    def removed(self, block: Audio, start: int = 0) -> Audio:
        """Subtract the notable infrasound from the block that begins at sample `start`."""
        first, lead = divmod(start, self._step)
        points = np.arange(first, first + (lead + block.shape[-1]) // self._step + 2)
        block = block.copy()
        for channel, low in self._signal.items():
            values = low.take(points, mode="clip")[:, None]
            lines = values[:-1] + np.diff(values, axis=0) * self._ramp
            block[channel] -= lines.ravel()[lead : lead + block.shape[-1]]
        return block


def _stands_out(low: NDArray[np.float32], power: NDArray[np.float32]) -> bool:
    """Tell whether a channel's infrasound `low` passes a limit, relative to its `power`."""
    span = min(_SPAN, len(low))
    low, power = (x[: len(x) // span * span].reshape(-1, span) for x in (low, power))
    total, window = power.mean(axis=1), np.hanning(span)
    offset, rumble = np.square(low @ window / window.sum()), np.square(low).mean(axis=1)
    sounding = total > 10 ** (QUIET_DB / 10)
    if not sounding.any():
        return False
    offset, rumble = (found[sounding] / total[sounding] for found in (offset, rumble))
    return (
        _OFFSET.is_passed(offset) or _RUMBLE.is_passed(rumble) or _STEADY_RUMBLE.is_passed(rumble)
    )


def audible(audio: Audio, sample_rate: int = SAMPLE_RATE) -> Audio:
    """Remove infrasound from (..., samples). If it has next to none, this is the same array."""
    if not audio.size:
        return audio
    rows, infrasound = audio.reshape(-1, audio.shape[-1]), Infrasound(sample_rate)
    infrasound.add(rows)
    return infrasound.removed(rows).reshape(audio.shape) if infrasound.is_notable() else audio


MIX_MARGIN = 0.3
"""A wide mix has a correlation near 0. Below minus this, a stretch of it is inverted."""
STEM_MARGIN = 0.8
"""A pad or a reverb alone can be wider than any mix."""
_SWITCH_COST = 0.5 / HOP_S  # so that a stretch must last a second or two


def hop_correlation(
    stereo: Audio, sample_rate: int = SAMPLE_RATE, power: Series | None = None
) -> Series:
    """Compute 2 <L, R> / (|L|² + |R|²) in each hop: 1 for mono, -1 if inverted, NaN in silence.

    `power` is the channels' mean `hop_power`, if the caller has it.
    """
    if power is None:
        power = hop_power(stereo, sample_rate).mean(axis=0)
    product = hop_products(stereo[0], stereo[1], sample_rate) / np.float32(HOP_S * sample_rate)
    return product / np.where(power > 10 ** (QUIET_DB / 10), power, np.nan)


def inverted_hops(correlation: Series, margin: float = MIX_MARGIN) -> NDArray[np.bool_]:
    """Mark the hops where a channel's polarity is inverted. Unclear hops follow the whole song."""
    heard = ~np.isnan(correlation)
    is_inverted = bool(heard.any() and correlation[heard].mean() < -margin / 2)
    against = correlation if is_inverted else -correlation
    return _best_stretches(np.where(heard, against - margin, -1e-3)) ^ is_inverted


def _best_stretches(gains: Series) -> NDArray[np.bool_]:
    """Mark the stretches with the largest sum of `gains`, less a cost for each change."""
    chosen = np.zeros(len(gains), bool)
    if gains.clip(min=0).sum() <= _SWITCH_COST:
        return chosen
    # Viterbi's algorithm for two states: `lead` is how far being inside is ahead of being outside.
    leads, lead = [], 0.0
    for gain in gains.tolist():
        lead = min(max(lead, -_SWITCH_COST), _SWITCH_COST) + gain
        leads.append(lead)
    is_inside = lead > 0
    for hop in reversed(range(len(leads))):
        chosen[hop] = is_inside = leads[hop] > (-_SWITCH_COST if is_inside else _SWITCH_COST)
    return chosen


def upright(audio: Audio, inverted: NDArray[np.bool_], sample_rate: int = SAMPLE_RATE) -> Audio:
    """Flip the polarity of the right channel of (..., 2, samples) in the `inverted` hops.

    `inverted` starts with the audio, and may go on past its end.
    """
    starts = hop_starts(audio.shape[-1], sample_rate)
    if not (inverted := inverted[: len(starts)]).any():
        return audio
    signs = np.where(inverted, np.float32(-1), np.float32(1))
    turned = audio.copy()
    turned[..., 1, :] *= np.repeat(signs, np.diff(starts, append=audio.shape[-1]))
    return turned


def to_mono(audio: Audio, sample_rate: int = SAMPLE_RATE, margin: float = MIX_MARGIN) -> Audio:
    """Average (channels, samples) into (samples,), with an inverted channel turned back first."""
    if len(audio) == 2 and audio.size:
        inverted = inverted_hops(hop_correlation(audio, sample_rate), margin)
        audio = upright(audio, inverted, sample_rate)
    return audio.mean(axis=0)
