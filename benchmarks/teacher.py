"""What the `cpu` preset's baseline scores, and what a teacher's labels of a collection add to it.

The collection is labelled once and frozen as a snapshot. Each seed then has a workspace of its own,
with its own baseline, from which its student and its control go on with the same augmentation.
Vocals are scored on the test songs and vocal-clips together.
"""

from pathlib import Path

import pandas as pd
from tacet_demucs.flows.config.keys import parse_assignment
from tacet_demucs.flows.config.project import configure
from tacet_demucs.flows.config.settings import BASELINE, CONTROL, STUDENT
from tacet_demucs.flows.pipeline import evaluate_flow, label_flow

from benchmarks.common import add_scratch_and_settings, parser, print_table
from benchmarks.seeds import core_minutes, side_by_side, train_run
from datasets_catalog.base.progress import show_logs
from separator.metrics.comparison import Comparison
from separator.metrics.summary import summarize, track_medians
from tacet_demucs import Catalog, export_snapshot

SPLEETER = "benchmarks.spleeter:Spleeter"
RUNS = (BASELINE, CONTROL, STUDENT)


def labelled(scratch: Path, corpus: Path, songs: Path, teacher: str) -> Path:
    if not (snapshot := scratch / "snapshot").exists():
        configure(
            workspace := scratch / "labelling",
            preset="cpu",
            musdb=corpus / "musdb",
            unlabeled=[corpus / "unlabeled", songs],
            overrides={"teacher.model": teacher, "teacher.trust_class": teacher},
        )
        label_flow(workspace)
        export_snapshot(Catalog(workspace), snapshot)
    return snapshot


def train_and_score(workspace: Path) -> None:
    for name in RUNS:
        train_run(workspace, name)
    evaluate_flow(workspace)


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--songs", type=Path, required=True, help="Music with singers.")
    options.add_argument("--teacher", default=SPLEETER, metavar="MODEL")
    options.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = options.parse_args()
    show_logs(False)
    values = dict(map(parse_assignment, args.set)) | {
        "data.snapshot": labelled(args.scratch, args.corpus, args.songs, args.teacher),
        "data.test_songs": args.corpus / "vocal-clips",
    }
    workspaces = {seed: args.scratch / f"seed-{seed}" for seed in args.seeds}
    for seed, workspace in workspaces.items():
        own = values | {"separator.seed": seed}
        configure(workspace, preset="cpu", musdb=args.corpus / "musdb", overrides=own)
    side_by_side(train_and_score, workspaces.values())

    scores = {
        run: {seed: track_medians(ws / "scores" / run) for seed, ws in workspaces.items()}
        for run in RUNS
    }
    rows = {}
    for run in RUNS:
        for seed, table in scores[run].items():
            of_four = table[~table.index.isin([p.name for p in args.corpus.glob("vocal-clips/*")])]
            summary, minutes = summarize(of_four), core_minutes(workspaces[seed], run)
            figures = {key: summary[key] for key in ("all_mean", *table.columns)}
            rows[run, seed] = {"Core-minutes": minutes, **figures}
            rows[run, seed]["vocals, with the clips"] = table["vocals"].median()
    table = pd.DataFrame(rows).T
    print_table(["Run", "Seed", *table], ([*key, *row] for key, row in table.iterrows()))
    print()
    gains = Comparison.of(STUDENT, CONTROL, scores[STUDENT], scores[CONTROL], {}).gains
    print_table(
        ["Source", "Songs", "Gain over the control", "Verdict"],
        ([source, gain.songs, gain, gain.verdict] for source, gain in gains.items()),
    )


if __name__ == "__main__":
    main()
