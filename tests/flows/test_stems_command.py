import json

import typer
from typer.testing import CliRunner

from flows.commands.stems import stems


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
