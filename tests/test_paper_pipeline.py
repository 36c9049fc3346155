"""The paper's whole pipeline, from the command line, at a size that takes about a minute."""

import json
import math
import re

import pandas as pd

from tacet_demucs import Catalog, load_separator, read_scores
from tacet_training.model_files import read_description
from tests.command_line import tacet

SMALL = {
    "detector.steps": 120,
    "detector.batch_size": 4,
    "detector.width": 4,
    "detector.learning_rate": 0.01,
    "detector.average_decay": 0.8,
    "detector.validations": 1,
    "calibration.precision": 0.8,
    "separator.steps": 12,
    "separator.batch_size": 2,
    "separator.validations": 1,
    "separator.demucs.channels": 4,
    "separator.remix.probability": 0.7,
    "compute.workers": 1,
}


def test_the_papers_pipeline_goes_from_songs_to_scores(music, tmp_path):
    ws = tmp_path / "ws"
    inputs = [f"--{name}={music / name}" for name in ("musdb", "stems", "unlabeled")]
    settings = [f"--set={key}={value}" for key, value in SMALL.items()]
    run = tacet("run", ws, "--preset=paper-small", *inputs, *settings)
    assert run.returncode == 0, run.stderr

    detector = read_description(ws / "detector", "detector")
    assert detector["provenance"]["settings"]["network"] == "paper"
    assert json.loads((ws / "detector/thresholds.json").read_text())["rule"] == "paper"

    excerpts = pd.read_parquet(ws / "catalog/excerpts")
    assert len(excerpts) and set(excerpts["source"]) <= {"drums", "bass", "vocals"}
    assert Catalog(ws).audio(excerpts.iloc[0]).shape == (2, 5 * 44_100)

    assert re.search(r"^remix: .* \d+ remix/", run.stdout, re.MULTILINE), run.stdout
    baseline, remix = (load_separator(ws / "separators" / name) for name in ("baseline", "remix"))
    assert "Demucs" in {type(module).__name__ for module in remix.modules()}
    pairs = zip(baseline.parameters(), remix.parameters(), strict=True)
    assert not all(ours.equal(theirs) for ours, theirs in pairs)

    for name in ("floor", "baseline", "remix", "ceiling"):
        songs = [read_scores(path).median() for path in ws.glob(f"scores/{name}/test/*.json")]
        assert len(songs) == 3 and all(math.isfinite(song["vocals"]) for song in songs)
    assert (ws / "report/index.html").exists()
