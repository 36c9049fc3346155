import csv
import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.experiments.runs import planned_run
from tacet_demucs.flows.stages.job import extraction_stage
from tacet_demucs.flows.stages.separator import separator_stage
from typer.testing import CliRunner

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tables import RUNS, TRACKS, VERDICTS
from tests.catalogs import (
    RATE,
    audio_path,
    excerpt_id,
    stored,
    write_catalog,
    write_excerpts,
    write_frame,
)

REPOSITORY = Path(__file__).parents[3]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def findings(root, *options):
    result = run("verify", root, "--json", *options)
    found = {each["problem"]: each["items"] for each in json.loads(result.stdout)}
    assert result.exit_code == bool(found)
    return found


@pytest.fixture
def root(tmp_path):
    return write_catalog(tmp_path / "ws")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_export_is_exact_and_leaves_out_what_is_rejected(root, out):
    assert "Rejected 4 " in run("reject", root, excerpt_id("aa", "bass", 1), "--scope=run").stdout
    run("export", root, "-o", out, "--source", "Bass")
    manifest = pd.read_parquet(out / "manifest.parquet")
    assert manifest["start_s"].tolist() == [7, 0, 1]
    assert set(manifest["title"]) == {"A song"}
    assert set(out.rglob("*.*")) == {out / name for name in [*manifest["file"], "manifest.parquet"]}
    for row in manifest.itertuples():
        np.testing.assert_array_equal(soundfile.read(out / row.file)[0].T, stored(row.start_s, 2))
    assert "Restored 4 " in run("reject", root, excerpt_id("aa", "bass", 2), "--undo").stdout


def test_export_samples_from_saved_rows(root, out, tmp_path):
    rows = pd.read_parquet(root / "catalog/excerpts").query("start_s >= 3")
    rows.to_parquet(saved := tmp_path / "rows.parquet")
    run("export", root, "-o", out, "--excerpts", saved, "--sample=2", "--format=WAV")
    names = {path.stem for path in out.rglob("*.wav")}
    assert len(names) == 2 and names < set(rows["excerpt_id"])


@pytest.mark.parametrize(
    ("title", "cell"),
    [("=1+1", "'=1+1"), (" @x", "' @x"), ("a;-1", "a;'-1"), ('Été, "x" - y', 'Été, "x" - y')],
)
def test_the_csv_holds_no_formula(tmp_path, out, title, cell):
    run("export", write_catalog(tmp_path / "ws", title), "-o", out, "--manifest=csv", "--sample=1")
    with (out / "manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["title"] for row in csv.DictReader(file)] == [cell]


def test_an_export_that_cannot_be_whole_writes_nothing(root, out):
    with pytest.raises(UsageError, match="Did you mean vocals"):
        run("export", root, "-o", out, "--source=vocal")
    with pytest.raises(UsageError, match="not an empty folder"):
        run("export", root, "-o", root)
    (root / "tacet.toml").write_text(
        'format_version = 5\npreset = "cpu"\n[data.unlabeled]\nrock = "music"\n'
    )
    with pytest.raises(UsageError, match="input folder"):
        run("export", root, "-o", root / "music/clips")
    (root / audio_path("bb")).unlink()
    with pytest.raises(DataError, match="tacet verify"):
        run("export", root, "-o", out)
    assert not any(out.glob("*"))


def test_one_unknown_id_rejects_nothing(root):
    with pytest.raises(UsageError, match="no excerpt 'aa-bass'"):
        run("reject", root, excerpt_id("aa", "bass", 1), "aa-bass")
    assert Catalog(root).verdicts().empty


def test_verify_tells_the_faults_of_audio_apart(root):
    assert findings(root) == {}
    name = audio_path("aa")
    content = (root / name).read_bytes()
    (root / name).write_bytes(content[: len(content) // 2])
    assert findings(root) == {"Audio is damaged": [name]}
    assert findings(root, "--quick") == {}
    soundfile.write(root / name, stored(0, 9).T, RATE)
    assert findings(root) == {"Audio has the wrong length": [name]}
    (root / name).unlink()
    assert findings(root) == {"Audio is missing": [name]}
    assert "tacet extract" in run("verify", root).stdout


def test_verify_knows_audio_that_extraction_cannot_bring_back(root):
    (root / "separators/old").mkdir(parents=True)
    rows = pd.DataFrame({"audio_path": [audio_path("aa"), audio_path("cc")]})
    rows.to_parquet(root / "separators/old/excerpts.parquet")
    problem = "Audio that only separators/old/excerpts.parquet needs is missing"
    assert findings(root) == {problem: [audio_path("cc")]}


@pytest.mark.parametrize(
    ("table", "change", "problem"),
    [
        ("tracks", lambda rows: rows[1:], "Runs belong to no `ok` track"),
        ("tracks", lambda rows: pd.concat([rows, rows]), "Tracks are listed as `ok` twice"),
        ("tracks", lambda rows: rows.replace("aa", "cc"), "Tracks have no row in `activity`"),
        ("tracks", lambda rows: rows.assign(duration_s=8.0), "Runs end after their track"),
        ("runs", lambda rows: rows[1:], "Excerpts do not lie within a run"),
        ("runs", lambda r: r.assign(audio_start=9 * RATE), "Runs reach outside their audio file"),
        ("excerpts", lambda rows: rows.assign(audio_start=1), "Excerpts do not lie within a run"),
        ("excerpts", lambda rows: pd.concat([rows, rows]), "Excerpts are listed twice"),
        ("runs", lambda rows: pd.concat([rows, rows]), "Runs are listed twice"),
        ("excerpts", lambda rows: rows.query("start_s < 7"), "Runs have no excerpt"),
    ],
)
def test_verify_finds_tables_that_disagree(root, table, change, problem):
    folder = root / "catalog" / table
    rows = change(pd.read_parquet(folder))
    if table == "excerpts":
        write_excerpts(root, rows)
    else:
        write_frame(folder, rows, {"tracks": TRACKS, "runs": RUNS}[table])
    assert problem in findings(root, "--quick")


def test_the_remedies_work_and_a_verdict_outlives_them(finished, tmp_path):
    root = shutil.copytree(finished, tmp_path / "ws")
    row = Catalog(root).excerpts().iloc[0]
    run("reject", root, row["excerpt_id"])
    project = Project.open(root)
    assert "the excerpts" in separator_stage(project, planned_run(project, "remix")).why_run()
    (root / row["audio_path"]).unlink()
    (root / "catalog/runs/part-00000.parquet").write_bytes(b"torn")
    assert findings(root) == {"A table is damaged": ["catalog/runs/part-00000.parquet"]}
    shutil.rmtree(root / "catalog/runs")
    assert findings(root) == {"A table is missing": ["catalog/runs"]}
    extraction_stage(Project.open(root)).ensure()
    assert findings(root) == {}
    assert row["excerpt_id"] not in set(Catalog(root).excerpts()["excerpt_id"])


def test_the_example_runs(finished, tmp_path, out, monkeypatch, capsys):
    root = shutil.copytree(finished, tmp_path / "ws", ignore=shutil.ignore_patterns("cache"))
    monkeypatch.setattr(sys, "argv", ["explore_catalog.py", str(root), str(out)])
    runpy.run_path(str(REPOSITORY / "examples/explore_catalog.py"))
    assert "Findings: []" in capsys.readouterr().out
    assert 0 < len(pd.read_parquet(out / "sure.parquet")) < len(Catalog(root).excerpts())
    assert len(pd.read_csv(out / "clips/manifest.csv")) == len(list(out.rglob("*.flac")))
    assert Catalog(root).verdicts().empty


def test_the_manual_names_every_column(finished):
    manual = (REPOSITORY / "docs/reference/tables.md").read_text(encoding="utf-8")
    columns = {"verdicts": VERDICTS.names}
    for table in ("tracks", "activity", "runs", "excerpts"):
        columns[table] = list(pd.read_parquet(finished / "catalog" / table))
    for table, names in columns.items():
        [section] = [part for part in manual.split("\n## ")[1:] if table in part.split("\n")[0]]
        for name in names:
            assert f"`{re.sub('^p_(?!min|mean).*', 'p_SOURCE', name)}`" in section
