"""Data sets that leave the workspace: a snapshot, `RemixDataset`, and the export of stems."""

import io
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
import webdataset
from tacet_demucs.flows.cli import app
from torch.utils.data import DataLoader, DistributedSampler

from datasets_catalog.base.errors import DataError, FormatError, UsageError
from datasets_catalog.workers.runner import LocalRunner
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
    call("prune", ws)
    with pytest.raises(DataError, match=r"b\.flac has left the collection"):
        call("export", ws, "-o", tmp_path / "out", "--excerpts", tmp_path / "old.parquet")
