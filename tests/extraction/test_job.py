"""One job for both steps: nothing costly is lost, and no fault of a file or a model spreads."""

import json
import math
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

from datasets_catalog import Catalog, verify_catalog
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import digest_file
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.ingest.job import run_job
from datasets_catalog.workers.devices import Placement
from datasets_catalog.workers.pool import LocalRunner
from tests.extraction.gpu import (
    Broken,
    Pipelined,
    Placed,
    SmallGpu,
    Swapping,
    Unstable,
    labelling_plan,
    mining_plan,
    three_cards,
)
from tests.extraction.support import (
    SharedWorker,
    by_name,
    files_of,
    label_with,
    mine,
    mine_with,
    prune,
    song,
    started,
    table,
    write_song,
)

LABEL = """
import sys
from pathlib import Path
from datasets_catalog.ingest.job import run_job
from tests.extraction.gpu import NoWorkers, SmallGpu, labelling_plan
from datasets_catalog.unlabeled.scan import open_collection, scan

root, music = map(Path, sys.argv[1:])
files = scan({"music": open_collection(str(music), root)})
run_job(labelling_plan(root, SmallGpu(root / "calls")), files, NoWorkers())
"""


def stems_of(workspace):
    files = (path for path in (workspace / "pseudo-stems").rglob("*") if path.is_file())
    return {path.relative_to(workspace): digest_file(path) for path in files}


@pytest.mark.slow
def test_a_label_that_is_killed_at_any_moment_is_completed_by_the_next(tmp_path):
    for seed in range(3):
        write_song(tmp_path / "music" / f"{seed}.flac", seed, seconds=6)
    music, moments = tmp_path / "music", np.random.default_rng(0)

    def is_finished(root):
        return (root / "catalog/tracks/part-00000.parquet").exists()

    def run(root, kill_after_s):
        """Give how long it ran. The clock starts with the first track."""
        root.mkdir()
        with started("-c", LABEL, root, music) as process:
            while not any(root.glob("pseudo-stems/*/.partial")) and process.poll() is None:
                time.sleep(0.002)
            begun = time.monotonic()
            while time.monotonic() - begun < kill_after_s and not is_finished(root):
                assert not process.poll(), process.stderr.read()
                time.sleep(0.002)
            return time.monotonic() - begun

    (whole := tmp_path / "whole").mkdir()
    label_with(whole, music)
    length_s, n_killed = run(tmp_path / "timed", math.inf), 0
    while n_killed < 5:
        ran_s = run(root := tmp_path / "killed", moments.random() * length_s)
        if is_finished(root):  # the machine has become quicker
            length_s = ran_s
        else:
            n_killed += 1
        label_with(root, music)
        pd.testing.assert_frame_equal(table(root, "tracks"), table(whole, "tracks"))
        pd.testing.assert_frame_equal(Catalog(root).segments(), Catalog(whole).segments())
        assert stems_of(root) == stems_of(whole) and not list(root.rglob("*.partial"))
        shutil.rmtree(root)


def test_what_a_stopped_job_has_finished_is_neither_pruned_nor_done_again(workspace, album):
    class Stopping:
        def map(self, task, plan, items):
            task(plan, items[:2])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mine_with(workspace, album, Stopping())
    assert prune(workspace, missing=True)["curves"]["items"] == 0
    assert mine_with(workspace, album).analysed == 1


def test_what_has_left_stays_on_disk_and_serves_again(workspace, music, detector):
    mine(workspace, music, detector)
    label_with(workspace, music)
    before = stems_of(workspace), table(workspace, "excerpts"), Catalog(workspace).segments()
    away = Path(shutil.move(music / "a.flac", music.parent))
    assert mine(workspace, music, detector).missing == 1
    assert label_with(workspace, music)["statuses"] == {"ok": 2}
    assert not Catalog(workspace).excerpts()["path"].str.endswith("a.flac").any()
    assert Catalog(workspace).stems(before[2].iloc[0])  # a reader that has started goes on
    shutil.move(away, music)
    assert mine(workspace, music, detector).analysed == 0
    assert label_with(workspace, music)["labelled"] == 0
    assert stems_of(workspace) == before[0]
    pd.testing.assert_frame_equal(table(workspace, "excerpts"), before[1])


@pytest.mark.parametrize("listed", [False, True])
def test_prune_spares_what_an_unmounted_disk_has_left(workspace, music, tmp_path, listed):
    """A folder's files are then `missing`, and those that a list names are `failed`."""
    write_song(music / "disk/d.flac", 5)
    (music / "list.txt").write_text("a.flac\ndisk/d.flac\n")
    place = music / "list.txt" if listed else music

    def night():
        return mine_with(workspace, place).analysed + label_with(workspace, place)["labelled"]

    night()
    (music / "disk/d.flac").rename(away := tmp_path / "d.flac")
    write_song(music / "a.flac", 6)
    night()
    sizes = prune(workspace)
    assert [size["items"] for size in sizes.values()] == [1, 2, 1, 4]  # of a.flac; d.flac's stay
    away.rename(music / "disk/d.flac")
    assert night() == 0 and not verify_catalog(workspace)
    (music / "disk/d.flac").unlink()
    night()
    freed = prune(workspace, missing=True)
    assert sum(size["bytes"] for size in freed.values()) == sizes["missing"]["bytes"]
    assert not any(size["items"] for size in prune(workspace).values())


def test_prune_frees_another_teachers_stems_and_spares_a_students_saved_rows(workspace, music):
    label_with(workspace, music)
    (workspace / "separators/student").mkdir(parents=True)
    Catalog(workspace).segments()[:1].to_parquet(workspace / "separators/student/segments.parquet")
    Workspace(workspace).save_record("train/student", {"inputs": {}, "result": {}})
    plan = labelling_plan(workspace, SmallGpu(workspace / "calls"), segment_s=5)
    run_job(plan, files_of(workspace, music), SharedWorker())
    assert len(list(workspace.glob("pseudo-stems/*/*/*/"))) == 6
    prune(workspace)
    assert len(list(workspace.glob("pseudo-stems/*/*/*/"))) == 4 and not verify_catalog(workspace)


def test_a_damaged_float_wav_fails_alone_and_is_named(workspace, music):
    audio = song(9)
    audio[5000] = 1e30
    soundfile.write(music / "wild.wav", audio, 44_100, "FLOAT")
    shutil.copy(music / "a.flac", music / "copy.flac")
    for n_labelled in (3, 0):
        result = label_with(workspace, music)
        assert result["statuses"] == {"ok": 3, "failed": 1, "duplicate": 1}
        assert result["labelled"] == n_labelled
    assert "times full scale" in by_name(workspace, "error")["wild.wav"]


def test_a_song_that_is_renamed_over_a_file_does_not_mix_with_it(workspace, tmp_path):
    path, other = write_song(tmp_path / "music/a.flac", 1), write_song(tmp_path / "b.flac", 2)
    plan = labelling_plan(workspace, Swapping(workspace / "calls", swap=(other, path)))
    run_job(plan, files_of(workspace, path.parent), SharedWorker())
    stems = Catalog(workspace).stems(Catalog(workspace).segments().iloc[0])
    np.testing.assert_allclose(sum(stems.values()), song(1).T, atol=1e-4)
    np.testing.assert_allclose(stems["drums"][0], song(1).mean(axis=1) / 2, atol=1e-4)


def test_a_worker_reads_the_next_track_and_stores_the_last_while_it_labels(workspace, album):
    class OneBatch:
        def map(self, task, plan, items):
            yield task(plan, items)

    plan = labelling_plan(workspace, Pipelined(workspace / "calls"))
    assert run_job(plan, files_of(workspace, album), OneBatch()).statuses == {"ok": 3}


def test_a_miner_that_gives_nan_changes_nothing(workspace, music, detector):
    mine(workspace, music, detector)
    before, plan = table(workspace, "excerpts"), mining_plan(workspace, Broken(workspace / "calls"))
    with pytest.raises(DataError, match="weights are damaged"):
        run_job(plan, files_of(workspace, music), SharedWorker())
    pd.testing.assert_frame_equal(table(workspace, "excerpts"), before)


def test_a_teacher_is_stopped_before_it_is_tried_on_noise(workspace, tmp_path):
    path = write_song(tmp_path / "a.flac", 0, seconds=4)
    plan = labelling_plan(workspace, Unstable(workspace / "calls"))
    assert run_job(plan, files_of(workspace, path), SharedWorker()).statuses == {"failed": 1}
    assert by_name(workspace, "error") == {"a.flac": "the teacher's output for it is not finite"}
    assert (workspace / "calls").read_text() == "()()"


@pytest.mark.parametrize("damage", ["only the record", "noise", "cut"])
def test_verify_finds_damaged_pseudo_stems_and_a_rerun_mends_them(workspace, music, damage):
    label_with(workspace, music)
    before, [folder, *_] = stems_of(workspace), workspace.glob("pseudo-stems/*/*/*/")
    content = (drums := folder / "drums.flac").read_bytes()
    drums.write_bytes(content[:9000] + bytes(len(content) - 9000) * (damage == "noise"))
    for path in folder.glob("*.flac") if damage == "only the record" else ():
        path.unlink()
    [finding] = verify_catalog(workspace)
    assert finding.items == (str(folder.relative_to(workspace)),) and "label" in finding.remedy
    assert label_with(workspace, music)["labelled"] == 1
    assert stems_of(workspace) == before and not verify_catalog(workspace)


@pytest.mark.parametrize("has_digests", [True, False])
def test_verify_finds_one_wrong_byte_in_an_ogg_stem(workspace, tmp_path, has_digests):
    path = write_song(tmp_path / "a.flac", 0, seconds=6)
    plan = labelling_plan(workspace, SmallGpu(workspace / "calls"), format="ogg")
    run_job(plan, files_of(workspace, path), SharedWorker())
    [folder] = workspace.glob("pseudo-stems/*/*/*/")
    if not has_digests:  # as earlier releases left it
        record = json.loads((folder / "segments.json").read_text())
        (folder / "segments.json").write_text(json.dumps(record | {"digests": None}))
    assert not verify_catalog(workspace)
    content = bytearray((folder / "drums.ogg").read_bytes())
    content[len(content) // 2] ^= 1
    (folder / "drums.ogg").write_bytes(content)
    assert [each.problem for each in verify_catalog(workspace)] == ["Pseudo-stems are damaged"]


def test_absent_files_at_the_start_of_a_list_cost_no_listing_each(workspace, music, monkeypatch):
    names = [f"gone-{number}.mp3" for number in range(300)]
    (music / "list.txt").write_text("\n".join([*names, "a.flac"]))
    files, listings = files_of(workspace, music / "list.txt"), []
    monkeypatch.setattr(type(next(iter(files.values())).lender), "files", listings.append)
    changes = run_job(
        labelling_plan(workspace, SmallGpu(workspace / "calls")), files, SharedWorker()
    )
    assert changes.statuses == {"ok": 1, "failed": 300} and not listings


def test_a_file_that_was_away_for_a_moment_is_taken_up_unasked(workspace, music):
    files, plan = (
        files_of(workspace, music),
        labelling_plan(workspace, SmallGpu(workspace / "calls")),
    )
    away = shutil.move(music / "a.flac", music.parent)
    assert run_job(plan, files, SharedWorker()).to_retry == 1
    shutil.move(away, music)
    assert label_with(workspace, music)["statuses"] == {"ok": 3}


@pytest.mark.slow
def test_workers_take_the_cards_in_turn(workspace, tmp_path):
    for seed in range(4):
        write_song(tmp_path / "music" / f"{seed}.flac", seed, seconds=2)
    plan = labelling_plan(workspace, Placed(workspace / "calls", n_workers=4))
    plan = replace(plan, placement=Placement("auto", (0, 2), three_cards))
    with LocalRunner(4) as runner:
        run_job(plan, files_of(workspace, tmp_path / "music"), runner)
    cards = sorted(path.name.partition(" ")[0] for path in workspace.glob("cuda:*"))
    assert cards == ["cuda:0", "cuda:0", "cuda:2", "cuda:2"]
