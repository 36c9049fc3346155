"""The report's pictures, as `data:` addresses. They hold no text of a user's: the page does."""

import io
from collections.abc import Sequence

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike, NDArray
from scipy.special import logit

from datasets_catalog.audio.writing import data_uri
from datasets_catalog.base.units import SAMPLE_RATE, Audio
from datasets_catalog.calibration.settings import CalibrationSettings
from datasets_catalog.ingest.thresholds import Curve, SourceCalibration

_INK, _MUTED, _RULE = "#1d2127", "#646b75", "#e3e1db"
_SOURCE_COLOURS = ("#c2571a", "#2a66b0", "#6f7d2c", "#a63d7f", "#16827d", "#6d54b5")
RUN_COLOURS = ("#8b919a", "#0f766e", "#b7791f", "#6d54b5", "#b4323c", "#2a66b0")
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "tacet",
    "font.family": "sans-serif",
    "font.sans-serif": ["Helvetica", "Arial", "DejaVu Sans"],
    "font.size": 9,
    "axes.edgecolor": _MUTED,
    "axes.labelcolor": _MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": _RULE,
    "xtick.color": _MUTED,
    "ytick.color": _MUTED,
    "ytick.major.size": 0,
    "lines.linewidth": 1.5,
}
_LOGITS = (-6.5, 10.5)
_PROBABILITY_TICKS = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
_VOLUMES_DB = (-60, 5)
_POINTS_TO_MARK = 20

_FFT_SIZE = 4096
_PICTURE = (96, 240)  # bands, frames
_BAND_EDGES_HZ = np.geomspace(30, 16_000, _PICTURE[0] + 1)
_LEVELS_DB = (-85, -15)


def source_colour(sources: Sequence[str], source: str) -> str:
    """Give the colour that a source has everywhere in the report, or grey for an unknown one."""
    if source not in sources:
        return _MUTED
    return _SOURCE_COLOURS[sources.index(source) % len(_SOURCE_COLOURS)]


def _axes(x_label: str) -> Axes:
    """Start a figure of the size that all the report's plots have."""
    axes = Figure(figsize=(3.4, 2.15)).add_axes((0.14, 0.2, 0.83, 0.76))
    axes.set_xlabel(x_label)
    return axes


def _svg(axes: Axes) -> str:
    """Render the figure of `axes` as the `data:` address of an SVG."""
    file, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(file, format="svg", dpi=170, transparent=True, metadata={"Date": None})
    return data_uri("image/svg+xml", file.getvalue())


def _on_logit_axis(probability: ArrayLike) -> NDArray[np.float64]:
    """Give the x of probabilities. It is their logit, since thresholds crowd towards 1."""
    return np.clip(logit(np.asarray(probability, float)), _LOGITS[0] + 0.2, _LOGITS[1] - 0.2)


@matplotlib.style.context(["default", _STYLE])
def calibration_plots(
    found: SourceCalibration, curve: Curve, targets: CalibrationSettings | None, colour: str
) -> tuple[str, str]:
    """Plot one source's precision and recall by threshold, and its true volume against P_i."""
    shares, volumes = _axes("Threshold"), _axes("Predicted probability of silence")
    for axes in (shares, volumes):
        axes.set_xlim(_LOGITS)
        axes.set_xticks(_on_logit_axis(_PROBABILITY_TICKS), map(str, _PROBABILITY_TICKS))
        if found.threshold is not None:
            axes.axvline(float(_on_logit_axis(found.threshold)), color=_INK, linewidth=0.8)
        if targets:
            target = targets.precision if axes is shares else targets.silence_db
            axes.axhline(target, color=_INK, linewidth=0.8, linestyle=":")

    x = _on_logit_axis(curve.thresholds)
    shares.plot(x, curve.recall, color=_MUTED, linestyle="--", linewidth=1.1)
    shares.plot(x, curve.precision, color=colour)
    if found.threshold is not None and found.precision:
        point = _on_logit_axis(found.threshold), found.precision.value
        shares.plot(*point, "o", color=colour, mec="white")
    shares.set_ylim(0, 1.04)
    shares.yaxis.set_major_formatter(PercentFormatter(1))

    x, y = _on_logit_axis(curve.window_probability), np.clip(curve.window_volume_db, *_VOLUMES_DB)
    volumes.scatter(x, y, s=7, color=colour, alpha=0.35, linewidths=0, rasterized=True)
    volumes.set_ylim(_VOLUMES_DB[0] - 3, _VOLUMES_DB[1] + 1)
    volumes.set_yticks([-60, -40, -20, 0], ["≤ −60", "−40", "−20", "0 dB"])
    return _svg(shares), _svg(volumes)


@matplotlib.style.context(["default", _STYLE])
def curves_plot(curves: Sequence[tuple[str, Sequence[tuple[int, float]]]]) -> str:
    """Plot training curves against the step. Each is a colour, and its (step, value) pairs."""
    axes = _axes("Step")
    for colour, points in curves:
        width = 2.4 if colour == RUN_COLOURS[0] else 1.1  # the baseline shows from under a twin
        steps, values = zip(*points, strict=True)
        marker = "o" if len(points) <= _POINTS_TO_MARK else ""
        axes.plot(steps, values, color=colour, linewidth=width, marker=marker, markersize=3.5)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5], integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    return _svg(axes)


def band_levels_db(mono: Audio) -> NDArray[np.float64]:
    """Compute a spectrogram (bands, frames), low notes first. A full-scale sine gives 0 dB."""
    window = np.hanning(_FFT_SIZE)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(mono, _FFT_SIZE // 2), _FFT_SIZE)
    centres = np.linspace(0, len(frames) - 1, _PICTURE[1]).astype(int)
    power = np.abs(np.fft.rfft(frames[centres] * window) / (window.sum() / 2)) ** 2
    edges = np.rint(_BAND_EDGES_HZ * _FFT_SIZE / SAMPLE_RATE).astype(int)
    bands = np.add.reduceat(power[:, : edges[-1]], edges[:-1], axis=1)
    return 10 * np.log10(bands.T + 1e-12)


def spectrogram(mono: Audio) -> str:
    """Draw a spectrogram as a JPEG's `data:` address, on a fixed scale so quiet looks quiet."""
    file = io.BytesIO()
    levels = band_levels_db(mono)
    imsave(file, levels, *_LEVELS_DB, "magma", "jpeg", "lower", pil_kwargs={"quality": 80})
    return data_uri("image/jpeg", file.getvalue())
