"""What the remix step gains, against the number of labelled songs, at equal numbers of updates.

Every row is compared with a control that has the same labelled songs and seeds. `true` is the
`cpu` preset's step on true excerpts: the extra songs without one stem. `always` takes that step
after every second batch, whether or not its source leaks. `mined` draws from a workspace's
catalog. `ceiling` trains on the extra songs with all their stems.
"""

import json
from argparse import Namespace
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from benchmarks.common import add_scratch_and_settings, parser, print_table, settings_of
from benchmarks.remix_songs import TWO_SOURCES, SongSet, TruePool, corpus_songs, mir1k_songs
from benchmarks.seeds import side_by_side
from datasets_catalog.base.files import digest, write_text
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.held_out.gate import Gate
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.evaluation import evaluate, model_system
from separator.metrics.comparison import Comparison
from separator.metrics.summary import track_medians
from separator.settings import FULL_STRENGTH, SeparatorSettings
from separator.train.data.batches import Waveforms
from separator.train.data.excerpts import excerpt_pools
from separator.train.data.sampler import Material
from separator.train.objectives.leakage import LeakageProbe
from separator.train.trainer import prepare
from tacet_training.loop import fit

SETS = {
    "mir-1k": "MIR-1K: vocals",
    "corpus-2": "The corpus, two sources: vocals",
    "corpus-4": "The corpus, four sources: mean",
}
SIZES = ("1", "2", "4", "all")
ROWS = {
    "true": "The default step, true excerpts",
    "mined": "The default step, mined excerpts",
    "always": "The step always on, true excerpts",
    "ceiling": "The extra songs with all their stems",
}
CONTROL = "control"
MINED_SOURCES = ("drums", "bass", "vocals")
_ALWAYS = 0.5


class Run(NamedTuple):
    """One training: its set of songs, its number of labelled songs, its row and its seed."""

    songs: str
    size: str
    row: str
    seed: int


@cache
def song_set(name: str, corpus: Path, mir1k: Path | None, scratch: Path) -> SongSet:
    """Load one of `SETS`, once in each process."""
    songs = SongCache(scratch / "songs")
    if name != "mir-1k":
        return corpus_songs(corpus, TWO_SOURCES if name == "corpus-2" else DEFAULT_SOURCES, songs)
    if not mir1k:
        raise SystemExit("Give MIR-1K's folder of clips with --mir1k, or leave it out of --sets.")
    return mir1k_songs(mir1k, scratch / "mir-1k", songs)


def folder_of(args: Namespace, run: Run) -> Path:
    """Give the folder of a run's results, which depends on all that the options change of it."""
    key = digest([args.updates, args.set, args.first + str(args.mined) * (run.row == "mined")])
    return args.scratch / "runs" / "-".join([*map(str, run), key])


def material_of(args: Namespace, run: Run, songs: SongSet, own: SeparatorSettings) -> Material:
    """Give the labelled songs and the excerpts that a run learns from."""
    labelled = sorted(songs.labelled, key=lambda song: song.name != args.first)
    labelled = labelled if run.size == "all" else labelled[: int(run.size)]
    sources = labelled[0].source_names
    if run.row == "mined":
        catalog = Catalog(args.mined)
        held_out = [song.song for song in (*songs.valid, *songs.test)]
        rows = Gate(SongCache(args.scratch / "songs"), held_out).rows(catalog, catalog.excerpts())
        rows = rows[rows["source"].isin(sources)]
        return Material(labelled, (), excerpt_pools(catalog, rows, own.remix))
    if run.row in ("true", "always"):
        pools = {s: TruePool(songs.extra, i) for i, s in enumerate(sources) if s in MINED_SOURCES}
        return Material(labelled, (), pools)
    return Material([*labelled, *songs.extra] if run.row == "ceiling" else labelled)


def train_and_score(args: Namespace, run: Run) -> None:
    """Train one run and score it, and note its updates and its leakage in `figures.json`."""
    if (path := (folder := folder_of(args, run)) / "figures.json").exists():
        return
    songs = song_set(run.songs, args.corpus, args.mir1k, args.scratch)
    changes = [f"separator.steps={args.updates}", f"separator.seed={run.seed}"]
    if run.row == "always":
        remix = FULL_STRENGTH | {"probability": _ALWAYS}
        changes += [f"separator.remix.{key}={json.dumps(value)}" for key, value in remix.items()]
        changes.append(f"separator.steps={round(args.updates / (1 + _ALWAYS))}")
    settings = settings_of("cpu", [*songs.settings, *args.set, *changes, "separator.validations=1"])
    own = settings.separator
    model, objective = prepare(material_of(args, run, songs, own), songs.valid, own)
    outcome = fit(objective.trained, objective, own, settings.compute, folder, folder.name)
    system = model_system(model.eval(), settings.evaluation)
    evaluate(system, songs.test, settings.evaluation, folder / "test")
    with torch.no_grad():
        leakage = LeakageProbe(songs.valid, own, Waveforms).measure(model, 1)
    write_text(path, json.dumps({"updates": outcome.updates, "leakage": leakage}))


def results(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yield each gain that `--scratch` holds, by source, over all the seeds that it has."""

    def finished(songs: str, size: str, row: str) -> dict[int, Path]:
        folders = {seed: folder_of(args, Run(songs, size, row, seed)) for seed in range(100)}
        return {seed: path for seed, path in folders.items() if (path / "figures.json").exists()}

    def figures(folders: dict[int, Path], name: str) -> pd.Series:
        records = (json.loads((path / "figures.json").read_text()) for path in folders.values())
        return pd.DataFrame([record[name] for record in records]).fillna(0).mean()

    for songs, size, row in product(SETS, SIZES, ROWS):
        own, control = finished(songs, size, row), finished(songs, size, CONTROL)
        if not (own and control):
            continue
        scores = [{s: track_medians(f / "test") for s, f in x.items()} for x in (own, control)]
        updates, leakage = figures(own, "updates"), figures(control, "leakage")
        updates["remix/all"] = updates.sum() - updates["supervised"]
        for source, gain in Comparison.of(row, CONTROL, *scores, {}).gains.items():
            yield {
                **{"songs": songs, "size": size, "row": row, "source": source, "gain": gain},
                "control": pd.concat(scores[1].values()).mean().get(source, "-"),
                "leakage": f"{leakage[source]:+.1%}" if source in leakage else "-",
                "share": f"{updates.get(f'remix/{source}', 0) / args.updates:.0%}",
            }


def plot(table: pd.DataFrame, path: Path) -> None:
    """Draw each row's gain against the number of labelled songs, in a panel for each set."""
    from matplotlib.figure import Figure

    figure = Figure((11, 4.2), layout="constrained")
    for axes, (songs, title) in zip(figure.subplots(1, len(SETS)), SETS.items(), strict=True):
        source = "all" if songs == "corpus-4" else "vocals"
        shown = table[(table["songs"] == songs) & (table["source"] == source)]
        axes.axhline(0, color="black", linewidth=0.8)
        for number, ((row, label), style) in enumerate(zip(ROWS.items(), "osxd", strict=True)):
            points = shown[shown["row"] == row]
            line = f"C{number}{style}{'-' if row in ('true', 'mined') else ':'}"
            gains = [gain.gain_db for gain in points["gain"]]
            axes.plot(list(map(SIZES.index, points["size"])), gains, line, label=label)
        axes.set_xticks(range(len(SIZES)), SIZES)
        axes.set(title=title, xlabel="Labelled songs", ylabel="Gain in SDR, dB")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=100)


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--mir1k", type=Path, help="MIR-1K's folder of 1,000 clips.")
    options.add_argument("--mined", type=Path, help="A workspace whose excerpts `mined` draws.")
    options.add_argument("--sets", nargs="*", choices=SETS, default=list(SETS))
    options.add_argument("--sizes", nargs="+", choices=SIZES, default=SIZES)
    options.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    options.add_argument("--first", default="", help="A labelled song to put before the others.")
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--updates", type=int, default=600)
    options.add_argument("--plot", type=Path, help="A picture to write.")
    args = options.parse_args()
    for name in args.sets:
        for song, why in song_set(name, args.corpus, args.mir1k, args.scratch).left_out.items():
            print(f"{song} is not scored, because {why}.")
    rows = [CONTROL, *(row for row in args.rows if row != "mined" or args.mined)]
    places = product(range(args.seeds), args.sets, args.sizes, rows)
    side_by_side(partial(train_and_score, args), [Run(*run, seed) for seed, *run in places])

    table = pd.DataFrame(results(args))
    header = ["Set", "Labelled", "Row", "Source", "Gain", "Control's SDR", "Control's leakage"]
    lines = ([*line, line.gain.seeds, line.gain.songs] for line in table.itertuples(index=False))
    print_table([*header, "Remix steps", "Seeds", "Songs"], lines)
    if args.plot:
        plot(table, args.plot)


if __name__ == "__main__":
    main()
