"""How well the measures of `tacet inspect` rank a model's stems by their SDR.

Correlations are taken across songs within each source: between sources they would only show that
drums are percussive. The last line is `CORRELATION_WITH_SDR` of separator/metrics/inspection.py.
"""

import math
from pathlib import Path

import pandas as pd
import scipy.stats

from benchmarks.common import parser, print_table
from datasets_catalog.base.units import SAMPLE_RATE, to_samples
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.songs import Song, load_sources
from separator.inference.separator import Separator
from separator.metrics.inspection import (
    harmonic_to_noise_db,
    harmonic_to_percussive_db,
    sum_error_db,
)
from separator.metrics.scoring import score_track

MEASURES = ("HNR", "HPR", "error of the sum")
ROUNDING_DB = -100
"""Stems whose sum is closer than this add up by construction, and what is left is rounding."""


def measure(separator: Separator, song: Song, seconds: float) -> list[dict[str, object]]:
    references = load_sources(song)
    start = max(0, references.shape[-1] - to_samples(seconds)) // 2
    references = references[..., start : start + to_samples(seconds)]
    mixture = references.sum(axis=0)
    stems = separator.separate(mixture, SAMPLE_RATE)
    sdr = score_track(references, list(stems.values()), list(stems)).median()
    error_db = sum_error_db(sum(stems.values()), mixture)
    return [
        {
            "song": song.name,
            "source": source,
            "SDR": sdr[source],
            "HNR": harmonic_to_noise_db(stem, SAMPLE_RATE),
            "HPR": harmonic_to_percussive_db(stem, SAMPLE_RATE),
            "error of the sum": error_db if error_db > ROUNDING_DB else math.nan,
        }
        for source, stem in stems.items()
        if math.isfinite(sdr[source])
    ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", type=Path, required=True)
    arguments.add_argument("--subsets", nargs="+", default=["train", "test"])
    arguments.add_argument("--seconds", type=float, default=20, help="of each song's middle")
    options = arguments.parse_args()

    separator = Separator(options.model)
    folders = (options.corpus / "musdb" / subset for subset in options.subsets)
    songs = [song for folder in folders for song in find_songs(folder, separator.stem_names)]
    table = pd.DataFrame(row for song in songs for row in measure(separator, song, options.seconds))

    rows, found = [], {name: [] for name in MEASURES if table[name].notna().any()}
    for source, stems in table.groupby("source", sort=False):
        rows.append([source, len(stems)])
        for name, correlations in found.items():
            result = scipy.stats.spearmanr(stems[name], stems["SDR"], nan_policy="omit")
            correlations.append(f"{result.statistic:+.2f}")
            rows[-1].append(f"{result.statistic:+.2f} (p = {result.pvalue:.3f})")
    print_table(["Source", "Songs", *found], rows)
    results = "; ".join(f"{name} {', '.join(values)}" for name, values in found.items())
    print(
        f"\nFor one small model on {table['song'].nunique()} songs, Spearman's correlation with "
        f"SDR for {', '.join(row[0] for row in rows)} was: {results}."
    )


if __name__ == "__main__":
    main()
