"""What a notebook shows of the catalog: players of several rows, and a plot of one track."""

from collections.abc import Mapping
from html import escape

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from datasets_catalog.audio.clips import Player
from datasets_catalog.audio.volume import QUIET_DB
from datasets_catalog.catalog.activity import window_level_db

_LIMITS = (0.002, 0.9999)
_TICKS = (0.01, 0.5, 0.9, 0.99, 0.999)


class Players(list[tuple[str, Player]]):
    """Captions and their audio, which a notebook shows as one player below the other."""

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(text)}<br>{player._repr_html_()}</p>" for text, player in self)


def track_figure(
    title: str,
    activity: pd.Series,
    thresholds: Mapping[str, float],
    runs: pd.DataFrame,
    verdicts: pd.DataFrame,
) -> Figure:
    """Draw each source's curve on a logit axis, with its threshold, its runs and its verdicts.

    The curves have gaps where the track itself is silent, since nothing is mined there.
    """
    curves = {str(k)[2:]: curve for k, curve in activity.items() if str(k).startswith("p_")}
    size = (10, 0.9 + 1.5 * len(curves))
    figure, panels = pyplot.subplots(len(curves), sharex=True, figsize=size, layout="constrained")
    time_s = np.arange(len(activity["level_db"])) * activity["hop_s"]
    is_quiet = window_level_db(activity["level_db"]) < QUIET_DB
    for axes, (source, curve) in zip(np.atleast_1d(panels), curves.items(), strict=True):
        shown = np.where(is_quiet, np.nan, curve.clip(*_LIMITS))
        axes.plot(time_s, shown, "k", linewidth=0.8, label="probability of silence")
        if source in thresholds:
            threshold = float(np.clip(thresholds[source], *_LIMITS))
            axes.axhline(threshold, color="C0", linestyle="--", linewidth=1, label="threshold")
        own = runs[runs["source"] == source]
        for start_s, length_s in own[["start_s", "duration_s"]].values:
            axes.axvspan(start_s, start_s + length_s, color="C2", alpha=0.25, lw=0, label="run")
        for span in verdicts.loc[verdicts["source"] == source, ["start_s", "end_s"]].values:
            span_s = span.clip(0, time_s[-1])
            axes.axvspan(*span_s, fill=False, hatch="//", color="C3", lw=0, label="rejected")
        label = source if source in thresholds else f"{source}\n(not mined)"
        axes.set(yscale="logit", ylim=(0.001, 0.99995), xlim=(0, time_s[-1]), ylabel=label)
        axes.set_yticks(_TICKS, map(str, _TICKS))
        axes.minorticks_off()
    axes.set_xlabel("Seconds")
    figure.suptitle(title, parse_math=False)
    legend = {each.get_label(): each for a in figure.axes for each in (*a.lines, *a.patches)}
    figure.legend(handles=legend.values(), loc="outside lower center", ncols=4, frameon=False)
    pyplot.close(figure)  # or a notebook would show it twice
    return figure
