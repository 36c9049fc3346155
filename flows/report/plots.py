"""The report's pictures, as `data:` addresses. They hold no text of a user's: the page does."""

import io
from collections.abc import Sequence
from typing import cast

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike, NDArray
from scipy.special import logit

from datasets_catalog.audio.clips import data_uri
from datasets_catalog.calibration.settings import CalibrationSettings
from datasets_catalog.ingest.thresholds import Curve, SourceCalibration

_INK, _MUTED, _RULE = "#1d2127", "#646b75", "#e3e1db"
_SOURCE_COLOURS = ("#c2571a", "#2a66b0", "#6f7d2c", "#a63d7f", "#16827d", "#6d54b5")
RUN_COLOURS = ("#8b919a", "#0f766e", "#b7791f", "#6d54b5", "#b4323c", "#2a66b0")
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "tacet",
    "font.sans-serif": ["Helvetica", "Arial", "DejaVu Sans"],
    "font.size": 9,
    **dict.fromkeys(["axes.edgecolor", "axes.labelcolor", "xtick.color", "ytick.color"], _MUTED),
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "axes.spines.left"], False),
}
_LOGITS = (-6.5, 10.5)
_PROBABILITY_TICKS = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
_VOLUMES_DB = (-60, 5)
_POINTS_TO_MARK = 20


def source_colour(sources: Sequence[str], source: str) -> str:
    """Give the colour that a source has everywhere in the report, or grey for an unknown one."""
    if source not in sources:
        return _MUTED
    return _SOURCE_COLOURS[sources.index(source) % len(_SOURCE_COLOURS)]


def _axes(x_label: str) -> Axes:
    """Start a figure of the size that all the report's plots have."""
    axes = Figure(figsize=(3.4, 2.15)).add_axes((0.14, 0.2, 0.83, 0.76))
    axes.set(xlabel=x_label, axisbelow=True)
    axes.grid(axis="y", color=_RULE)
    axes.tick_params(left=False)
    return axes


def _svg(axes: Axes) -> str:
    """Render the figure of `axes` as the `data:` address of an SVG."""
    file, figure = io.BytesIO(), cast(Figure, axes.figure)
    figure.savefig(file, format="svg", dpi=170, transparent=True, metadata={"Date": None})
    return data_uri("image/svg+xml", file.getvalue())


def _on_logit_axis(probability: ArrayLike) -> NDArray[np.float64]:
    """Place probabilities on a plot's logit axis, which spreads out thresholds near 1."""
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
def curves_plot(curves: Sequence[tuple[str, str, Sequence[tuple[int, float]]]]) -> str:
    """Plot training curves against the step. Each is a name, a colour and (step, value) pairs."""
    axes = _axes("Step")
    for _, colour, points in curves:
        width = 2.4 if colour == RUN_COLOURS[0] else 1.1  # the baseline shows from under a twin
        steps, values = zip(*points, strict=True)
        marker = "o" if len(points) <= _POINTS_TO_MARK else ""
        axes.plot(steps, values, color=colour, linewidth=width, marker=marker, markersize=3.5)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5], integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    return _svg(axes)
