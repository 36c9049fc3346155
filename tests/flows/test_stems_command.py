import json

import typer
from tacet_demucs.flows.commands.stems import stems
from typer.testing import CliRunner

from tests import bands


def test_stems_prints_each_files_source(tmp_path, caplog):
    (tmp_path / "A").mkdir()
    for name in ("Click", "Gtr", "Zurna"):
        (tmp_path / f"A/{name}.wav").touch()
    app = typer.Typer()
    app.command()(stems)
    records = json.loads(CliRunner().invoke(app, [str(tmp_path), "--json"]).stdout)
    assert [(record["path"], record["source"]) for record in records] == [
        *[("A/Click.wav", None), ("A/Gtr.wav", "other"), ("A/Zurna.wav", None)]
    ]
    assert "A/Zurna.wav" in caplog.text
    table = CliRunner().invoke(app, [str(tmp_path), "--sources", "guitar,other"]).stdout
    assert [line.split()[0] for line in table.splitlines()] == ["-", "guitar", "?"]


def test_stems_listens_for_premixes_unless_told_not_to(tmp_path):
    song = bands.stems(0, 2)
    song["guitar"] = 0.5 * (song["other"] + song["bass"])
    for name, audio in song.items():
        bands.write(tmp_path / f"A/{name}.wav", audio)
    app = typer.Typer()
    app.command()(stems)
    for options, source in ([], None), (["--names-only"], "other"):
        records = json.loads(CliRunner().invoke(app, [str(tmp_path), "--json", *options]).stdout)
        assert {r["path"]: r["source"] for r in records}["A/guitar.wav"] == source
