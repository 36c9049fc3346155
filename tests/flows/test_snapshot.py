"""Data sets that leave the workspace: a snapshot, `RemixDataset`, and the export of stems."""

import io
import json
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
import webdataset
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.project import configure
from torch.utils.data import DataLoader, DistributedSampler

from datasets_catalog.base.errors import DataError, FormatError, UsageError
from datasets_catalog.base.files import filling
from datasets_catalog.workers.pool import LocalRunner
from tacet_demucs import Catalog, RemixDataset, export_snapshot, separation_loss, verify_catalog
from tests import bands
from tests.extraction.support import SharedWorker

pytestmark = pytest.mark.usefixtures("shared_worker")
SMALL = ("steps=3", "batch_size=2", "validations=1", "remix.probability=1")


def call(*arguments):
    assert not app(list(map(str, arguments)), standalone_mode=False)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A workspace, labelled songs, and a snapshot of a copy that has been deleted since."""
    root, model = tmp_path_factory.mktemp("snapshot"), bands.FOUR
    bands.write_track(root / "music/rock/a.mp3", 1, 25, [("vocals", 2, 9)])
    bands.write_track(root / "music/b.flac", 2, 13, [("bass", 3, 11)])
    (root / "music/list.csv").write_text("path,mood\nrock/a.mp3,loud\nb.flac,calm\n")
    for seed, name in enumerate(["train/a", "train/b", "test/c"], start=10):
        bands.write_song(root / "musdb" / name, seed)
    options = "--miner", model, "--teacher", model, "--trust-class", model, "--preset=cpu"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalRunner, "map", SharedWorker.map)
        call("extract", root / "ws", "--unlabeled", root / "music/list.csv", *options)
        call("label", root / "ws")
    call(
        "export",
        shutil.copytree(root / "ws", root / "gone"),
        "-o",
        root / "first",
        "--layout=snapshot",
    )
    shutil.rmtree(root / "gone")
    shutil.move(root / "first", root / "snapshot")
    return root


def test_it_holds_the_workspaces_rows_and_audio_under_an_id_from_its_content(made, tmp_path):
    frozen, live = Catalog(made / "snapshot"), Catalog(made / "ws")
    assert export_snapshot(live, tmp_path / "again").id == frozen.snapshot.id
    row = frozen.excerpts(mood="calm").iloc[0]
    np.testing.assert_array_equal(frozen.audio(row), live.audio(row))
    assert (row["source"], row["path"]) == ("bass", "b.flac")
    row = frozen.segments(mood="loud").iloc[1]
    np.testing.assert_allclose(frozen.stems(row)["other"], live.stems(row)["other"], atol=1e-5)
    assert frozen.snapshot.teacher["name"] == frozen.snapshot.miner["name"] == "Bands"
    assert "not measured" in (made / "snapshot/README.md").read_text()
    assert str(made).encode() not in b"".join(p.read_bytes() for p in made.glob("snapshot/*.*"))
    some = export_snapshot(live, tmp_path / "some", excerpts=live.excerpts(source="bass"))
    assert some.id != frozen.snapshot.id and not Catalog(tmp_path / "some").has("segments")


def test_webdataset_and_pandas_read_it(made):
    def samples(kind):
        shards = sorted(map(str, made.glob(f"snapshot/shards/{kind}-*.tar")))
        return list(webdataset.WebDataset(shards, shardshuffle=False))

    excerpts, stretches = pd.read_parquet(made / "snapshot/catalog/excerpts"), samples("excerpts")
    assert sum(len(json.loads(each["json"])["excerpts"]) for each in stretches) == len(excerpts)
    assert all(soundfile.read(io.BytesIO(each["flac"]))[1] == 44_100 for each in stretches)
    assert [{"vocals.ogg", "segments.json"} <= each.keys() for each in samples("stems")] == [
        True
    ] * 2


def test_hugging_face_reads_a_shard_of_mixed_formats(made, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HOME", str(tmp_path))
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    shard = str(made / "snapshot/shards/stems-00000.tar")
    data = datasets.load_dataset("webdataset", data_files=shard, split="train", streaming=True)
    samples = [sample for batch in data.with_format("arrow") for sample in batch.to_pylist()]
    originals = {"mixture.mp3": made / "music/rock/a.mp3", "mixture.flac": made / "music/b.flac"}
    found = {sample["json"]["mixture"]: sample["mixture.audio"] for sample in samples}
    assert found == {name: path.read_bytes() for name, path in originals.items()}


def test_python_records_the_provenance_that_the_command_does(made, tmp_path):
    record = export_snapshot(Catalog(made / "ws"), tmp_path)
    assert record == Catalog(made / "snapshot").snapshot and record.settings and record.miner


def test_a_stopped_export_leaves_nothing_inside_a_later_one(made, tmp_path):
    stopped = (
        "import os, pathlib, sys; from datasets_catalog.base.files import filling\n"
        "with filling(pathlib.Path(sys.argv[1]), 0, '', '') as aside:\n"
        "    (aside / 'half.tar').write_text('half'); os.kill(os.getpid(), 15)"
    )
    assert subprocess.run([sys.executable, "-c", stopped, tmp_path]).returncode == -signal.SIGTERM
    assert list(tmp_path.rglob("half.tar"))
    call("export", made / "ws", "-o", tmp_path, "--layout=snapshot")
    assert not list(tmp_path.glob(".*")) and not verify_catalog(tmp_path)


def test_an_export_does_not_disturb_one_that_is_running(made, tmp_path):
    with filling(tmp_path, 0, "", "") as aside:
        (aside / "first").touch()
        with pytest.raises(UsageError, match="Another export"):
            export_snapshot(Catalog(made / "ws"), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["first"]


def test_verify_names_stray_files_and_passes_over_those_of_a_mac(made, tmp_path):
    copy = shutil.copytree(made / "snapshot", tmp_path / "copy")
    for path in list(copy.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
    assert not verify_catalog(copy) and len(Catalog(copy).excerpts())
    strays = (".a1b2.partial/shards/stems-00000.tar", "shards/stems-00009.tar")
    for name in strays:
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        (copy / name).touch()
    assert [each.items for each in verify_catalog(copy)] == [strays]


@pytest.mark.parametrize("table", ["excerpts", "segments", "members"])
def test_a_copy_that_has_lost_a_table_is_called_damaged(made, tmp_path, table):
    copy = shutil.copytree(made / "snapshot", tmp_path / "copy")
    shutil.rmtree(copy / "catalog" / table)
    with pytest.raises(FormatError, match=f"damaged: it lacks catalog/{table}"):
        Catalog(copy)
    assert [each.problem for each in verify_catalog(copy)] == ["Files are missing"]


@pytest.mark.parametrize("layout", ["excerpts", "stems", "snapshot"])
def test_no_export_holds_a_test_song_that_was_added_after_mining(made, tmp_path, layout):
    ws, musdb = (shutil.copytree(made / name, tmp_path / name) for name in ("ws", "musdb"))
    rests = [("bass", 3, 11)]
    for source, audio in bands.stems(2, 13, rests).items():
        bands.write(musdb / f"test/leak/{source}.wav", audio)
    configure(ws, musdb=musdb)
    call("export", ws, "-o", out := tmp_path / "out", f"--layout={layout}")
    rows = pd.read_parquet(out / ("catalog/tracks" if layout == "snapshot" else "manifest.parquet"))
    assert {Path(path).name for path in rows["path"]} == {"a.mp3"}


def test_verify_notices_one_changed_byte_and_a_newer_format_is_refused(made, tmp_path):
    copy = shutil.copytree(made / "snapshot", tmp_path / "copy")
    assert not verify_catalog(copy)
    with (copy / "shards/stems-00000.tar").open("rb+") as file:
        file.seek(5000)
        file.write(bytes([file.peek(1)[0] ^ 1]))
    assert [each.items for each in verify_catalog(copy)] == [("shards/stems-00000.tar",)]
    record = json.loads((copy / "snapshot.json").read_text()) | {"format_version": 2}
    (copy / "snapshot.json").write_text(json.dumps(record))
    with pytest.raises(FormatError, match="upgrade tacet"):
        Catalog(copy)


@pytest.mark.slow
def test_tacet_trains_on_it_with_and_without_labelled_songs(made, tmp_path, tacet):
    options = "--data", made / "snapshot", "--preset=cpu", *(f"--set=separator.{s}" for s in SMALL)
    assert tacet("train", tmp_path / "alone", *options).startswith("student: agreement")
    lines = tacet("train", tmp_path / "ws", *options, "--musdb", made / "musdb").splitlines()
    assert [line.split(":")[0] for line in lines] == ["baseline", "remix", "student", "control"]
    assert "remix/" in lines[1]


def test_examples_add_up_and_an_excerpt_gets_the_source_that_it_lacks(made, tmp_path):
    rows = Catalog(made / "snapshot").excerpts(source="bass")
    options = {"excerpts": rows, "excerpt_share": 0.5, "length": 24, "cache": tmp_path}
    items = list(RemixDataset(made / "snapshot", made / "musdb", 1, **options))
    assert all(torch.equal(item["mixture"], item["targets"].sum(0)) for item in items)
    assert {tuple(item["groups"].tolist()) for item in items} == {(0, 1, 2, 3), (0, 1, 0, 0)}
    mined = next(item["targets"] for item in items if item["groups"][3] == 0)
    assert mined.shape == (4, 2, 44_100) and mined.flatten(1).any(1).tolist() == [1, 1, 0, 0]


def test_workers_and_ranks_see_the_same_examples(made):
    def dataset(seed=0):
        return RemixDataset(made / "snapshot", crop_s=0.5, seed=seed, length=6)

    expected = torch.stack([item["mixture"] for item in dataset()])
    for rank in range(2):
        sampler = DistributedSampler(data := dataset(), 2, rank, shuffle=False)
        [batch] = DataLoader(data, 3, sampler=sampler, num_workers=1)
        assert torch.equal(batch["mixture"], expected[rank::2])
    data.set_epoch(1)
    assert not any(torch.equal(other[0]["mixture"], expected[0]) for other in (data, dataset(1)))


def test_a_new_epoch_reaches_persistent_workers(made):
    data = RemixDataset(made / "snapshot", crop_s=0.5, length=1)
    loader = DataLoader(data, num_workers=1, persistent_workers=True)
    for epoch in range(2):
        data.set_epoch(epoch)
        [batch] = loader
        assert torch.equal(batch["mixture"][0], data[0]["mixture"])


def test_rows_that_cannot_serve_are_named(made, caplog):
    catalog = Catalog(made / "snapshot")
    with pytest.raises(DataError, match="keep every column of the excerpts"):
        RemixDataset(catalog, excerpts=catalog.segments())
    with pytest.raises(UsageError, match="as a DataFrame"):
        RemixDataset(catalog, segments="rows.parquet")
    RemixDataset(catalog, sources=["vocals", "accompaniment"], segments=catalog.segments().head(0))
    assert "The excerpts without bass are left out" in caplog.text


def test_the_loss_judges_only_the_sum_of_what_is_mixed():
    def rows(*levels):
        return torch.tensor(levels, dtype=torch.float32).view(1, 3, 1, 1)

    batch = {"targets": rows(5, 1, 0), "groups": torch.tensor([[0, 1, 0]])}
    assert separation_loss(rows(9, 1, -4), batch) == 0
    assert separation_loss(rows(4, 2, 4), batch, sum_weight=0.5) == pytest.approx((1 + 1.5) / 3)


def test_the_example_trainer_learns(made, capsys):
    torch.manual_seed(0)
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples/own_trainer.py"))
    script["main"](str(made / "snapshot"), "", "8")
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(losses) == 8 and losses[-1] < losses[0]


def test_chosen_stems_are_exported_regrouped_and_tagged(made, tmp_path):
    Catalog(made / "ws").segments(mood="loud")[1:].to_parquet(tmp_path / "rows.parquet")
    options = "--layout=stems", "--segments", tmp_path / "rows.parquet", "--format=flac"
    options += ("--collection", Catalog(made / "ws").tracks()["collection"][0].upper())
    call("export", made / "ws", "-o", tmp_path / "out", *options, "--sources", "vocals,other")
    [song] = tmp_path.glob("out/train/*")
    assert {path.name for path in song.iterdir()} == {"mixture.flac", "other.flac", "vocals.flac"}
    assert pd.read_parquet(tmp_path / "out/manifest.parquet")["mood"].tolist() == ["loud"]
    with pytest.raises(UsageError, match="do not sum into"):
        call("export", made / "ws", "-o", tmp_path / "no", "--layout=stems", "--sources=piano,bass")


def test_an_export_that_does_not_fit_is_refused_at_once(made, tmp_path, monkeypatch):
    monkeypatch.setattr("datasets_catalog.base.files.free_bytes", lambda path: 1e6)
    with pytest.raises(DataError, match=r"needs about .* --format flac"):
        call("export", made / "ws", "-o", tmp_path / "out", "--layout=stems")


def test_saved_rows_of_a_track_that_has_left_say_so(made, tmp_path):
    ws = shutil.copytree(made / "ws", tmp_path / "ws")
    Catalog(ws).excerpts().to_parquet(tmp_path / "old.parquet")
    call("extract", ws, "--exclude", "b.flac")
    call("export", ws, "-o", tmp_path / "still", "--excerpts", tmp_path / "old.parquet")
    call("prune", ws, "--missing")
    with pytest.raises(DataError, match=r"b\.flac has left the collection"):
        call("export", ws, "-o", tmp_path / "out", "--excerpts", tmp_path / "old.parquet")
