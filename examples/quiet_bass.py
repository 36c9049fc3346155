"""A miner of your own: the bass rests where little sounds below 150 Hz."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from scipy.signal import ShortTimeFFT

import tacet_demucs


class QuietBass:
    kind = "quiet-bass"
    identity = "quietbass1"  # change it when the curves change, and they are computed again
    sources = ("bass",)

    def load(self, device: str) -> Self:
        return self

    def curves(self, tracks: Sequence[Any], heartbeat: Callable[[], None]) -> list[np.ndarray]:
        return [self._curve(track.mono.read(0, len(track.mono))[0])[None] for track in tracks]

    def _curve(self, mono: np.ndarray) -> np.ndarray:
        stft = ShortTimeFFT.from_window("hann", fs=16_000, nperseg=4096, noverlap=4096 - 1024)
        power = stft.spectrogram(mono, p0=0, p1=-(-len(mono) // 1024))
        share = power[stft.f < 150].sum(axis=0) / (power.sum(axis=0) + 1e-12)
        return 1 / (1 + 1000 * share)  # 0.5 at 30 dB under the mixture


tacet_demucs.register_miner("quiet-bass", QuietBass)
