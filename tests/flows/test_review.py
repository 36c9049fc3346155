"""`tacet review`: the sheet, the page in Chromium, and what the answers do."""

import json
import shutil
import threading

import httpx
import pandas as pd
import pytest
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.report.page import render_page
from tacet_demucs.flows.report.purity import open_review
from tacet_demucs.flows.review.page import Page
from tacet_demucs.flows.review.server import ReviewServer

from benchmarks.listener import trial
from datasets_catalog import Catalog
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.calibration.answers import Answers, changing_answers
from datasets_catalog.workers.pool import LocalRunner
from tacet_demucs import configure, extract_flow
from tests import bands
from tests.browser import chromium_page
from tests.extraction.support import SharedWorker

pytestmark = pytest.mark.usefixtures("shared_worker")
HOSTILE = "=1+<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def mined(tmp_path_factory):
    """The vocals rest twice in each of two tracks. In the second they are still faintly there."""
    root, rests = tmp_path_factory.mktemp("review"), [("vocals", 0, 12), ("vocals", 15, 24)]
    bands.write_track(root / "music/clean.flac", 1, 24, rests)
    faint = sum(bands.stems(2, 24, rests).values()) + 0.035 * bands.stems(2, 24)["vocals"]
    bands.write(root / f"music/{HOSTILE}.flac", faint)
    miner = {"miner.model": bands.FOUR, "miner.trust_class": bands.FOUR}
    configure(root / "ws", preset="cpu", unlabeled=root / "music", overrides=miner)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalRunner, "map", SharedWorker.map)
        extract_flow(root / "ws")
    return root / "ws"


@pytest.fixture
def ws(mined, tmp_path):
    return shutil.copytree(mined, tmp_path / "ws")


def page_of(ws, size):
    (review := open_review(project := Project.open(ws))).draw(size)
    return Page(project, review)


@pytest.fixture
def server(ws):
    with ReviewServer(page_of(ws, 5)) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield running
        running.shutdown()


def test_a_sheet_gives_a_purity_rejects_runs_and_raises_the_threshold(ws, tacet, tmp_path):
    tacet("review", ws, "--sheet", sheet := tmp_path / "sheet.csv", "--sample=44")
    rows = pd.read_csv(sheet)
    assert len(rows) == 44 and all((tmp_path / name).exists() for name in rows["audio"])
    is_clean = rows["path"].str.contains("clean")
    rows["heard"] = is_clean.map({True: " No", False: "YES"})
    rows.to_csv(sheet, sep=";", encoding="utf-8-sig", index=False)
    found = json.loads(tacet("review", ws, "--answers", sheet, "--json"))["vocals"]
    assert found["answers"] == 44 and found["purity"] == pytest.approx(is_clean.mean())
    assert found["low"] < found["purity"] < found["high"]
    assert Catalog(ws).excerpts()["path"].str.contains("clean").all()
    assert pd.read_parquet(ws / "catalog/excerpts")["rejected"].any()

    tacet("extract", ws)
    assert Catalog(ws).excerpts(rejected=True)["threshold"].min() > 0.5
    assert "answers that chose the threshold" in tacet("review", ws, "--answers", sheet)
    assert "A listener" in (page := render_page(Project.open(ws))) and "no comparison" not in page


def test_a_purity_is_optimistic_only_if_its_own_answers_chose_the_threshold(ws):
    def answer(size):
        (review := open_review(Project.open(ws))).draw(size)
        asked = review.waiting(review.answers)
        is_clean = ["clean" in review.row(each.excerpt_id)["path"] for each in asked]
        review.record([(q, "no" if c else "yes") for q, c in zip(asked, is_clean, strict=True)])
        return review.findings()["vocals"]

    assert answer(36).purity.value < 0.95
    extract_flow(ws)
    assert answer(36).chose_threshold
    with changing_answers(Project.open(ws).workspace) as answers:
        mined_at = Catalog(ws).excerpts()["threshold"].iloc[0]
        answers.samples["vocals"] = [
            name for name, asked in answers.questions.items() if asked.threshold == mined_at
        ]
    found = open_review(Project.open(ws)).findings()["vocals"]
    assert found.n_answers and not found.chose_threshold


def test_a_sheet_has_the_size_that_is_asked_and_stays_out_of_the_collection(
    mined, ws, tacet, tmp_path
):
    for size in (4, 2):
        tacet("review", ws, "--sheet", tmp_path / f"{size}.csv", "--sample", size)
        assert len(pd.read_csv(tmp_path / f"{size}.csv")) == size
    pd.read_csv(tmp_path / "4.csv").assign(heard="no").to_csv(tmp_path / "4.csv", index=False)
    found = json.loads(tacet("review", ws, "--answers", tmp_path / "4.csv", "--json"))
    assert found["vocals"]["answers"] == 4
    with pytest.raises(UsageError, match="inside the input folder"):
        tacet("review", ws, "--sheet", mined.parent / "music/sheet.csv")


def test_one_wrong_answer_refuses_the_sheet(ws, tacet, tmp_path):
    tacet("review", ws, "--sheet", sheet := tmp_path / "sheet.csv", "--sample=2")
    pd.read_csv(sheet).assign(heard=["yes", "loudly"]).to_csv(sheet, index=False)
    with pytest.raises(DataError, match="'loudly'"):
        tacet("review", ws, "--answers", sheet)
    assert Catalog(ws).verdicts().empty


def test_only_the_page_that_was_opened_can_answer(ws, server):
    client, port = httpx.Client(trust_env=False), server.server_port
    asked = client.post(server.url + "state").json()["question"]
    answer = {"excerpt_id": asked["excerpt_id"], "heard": "yes"}
    for url, headers in [
        (f"http://127.0.0.1:{port}/guess/answer", {}),
        (server.url + "answer", {"Origin": "http://other.example"}),
        (server.url + "answer", {"Host": f"other.example:{port}"}),
    ]:
        assert client.post(url, json=answer, headers=headers).status_code == 403
    assert Catalog(ws).verdicts().empty and server.server_address[0] == "127.0.0.1"
    assert client.post(server.url + "answer", json=answer).is_success
    assert len(Catalog(ws).verdicts()) == 1


def test_a_follow_up_that_was_drawn_too_counts_only_in_its_turn(ws):
    page = page_of(ws, 1000)  # so every excerpt is in the sample
    order = Answers.load(Workspace(ws)).samples["vocals"]
    state = page.answer(order[0], "yes")
    follow_up = state["question"]
    turn = order.index(follow_up["excerpt_id"])
    assert follow_up["is_follow_up"] and follow_up["is_drawn"] and turn > 1
    state = page.answer(follow_up["excerpt_id"], "yes")
    for n_answered in range(1, turn):
        [found] = state["sources"]
        assert found["answered"] == n_answered
        assert found["purity"]["value"] == pytest.approx(1 - 1 / n_answered)
        assert not state["question"]["is_follow_up"]
        state = page.answer(state["question"]["excerpt_id"], "no")
    assert state["sources"][0]["answered"] == turn + 1


def test_many_unsure_answers_do_not_clear_the_threshold(ws):
    (review := open_review(Project.open(ws))).draw(44)
    asked = review.waiting(review.answers)
    in_one_run = [each for each in asked if each.run == asked[0].run][:2]
    others = [each for each in asked if each.run != asked[0].run]
    review.record([(each, "yes") for each in in_one_run] + [(each, "no") for each in others[:19]])
    answers = review.answers
    review.record([(each, "unsure") for each in review.samples["vocals"].unanswered(answers)])
    said = " ".join(review.findings()["vocals"].consequences)
    assert "With 23 unsure" in said and "needs no higher threshold" not in said


def test_undo_takes_back_a_skip_and_then_the_answer_before_it(ws):
    page = page_of(ws, 5)
    follow_up = page.answer(page.state()["question"]["excerpt_id"], "yes")["question"]
    state = page.skip(follow_up["excerpt_id"])
    assert not state["question"]["is_follow_up"]
    state = page.undo(state["last_step"])
    assert state["question"] == follow_up and len(Catalog(ws).verdicts()) == 1
    assert page.undo(state["last_step"])["last_step"] is None and Catalog(ws).verdicts().empty


def test_answers_bring_the_report_up_to_date(ws, tacet, tmp_path):
    tacet("report", ws)
    assert "Purity is not measured" in (report := ws / "report/index.html").read_text()
    tacet("review", ws, "--sheet", sheet := tmp_path / "sheet.csv", "--sample=2")
    pd.read_csv(sheet).assign(heard="no").to_csv(sheet, index=False)
    tacet("review", ws, "--answers", sheet)
    assert "Purity is not measured" not in report.read_text() and 'id="heard"' in report.read_text()


@pytest.mark.slow
def test_a_second_tab_changes_no_answer_of_the_first(ws, server):
    with chromium_page() as (first, trouble):
        second = first.context.browser.new_page()
        for tab in (first, second):
            tab.goto(server.url)
            tab.wait_for_selector("[data-heard=yes]:enabled")
        first.keyboard.press("n")
        first.wait_for_selector("text=1 of 5 answered")
        second.keyboard.press("y")
        second.wait_for_selector("text=Another tab or review has answered")
        second.wait_for_selector("[data-heard=yes]:enabled")
        first.click("[data-heard=no]")
        first.wait_for_selector("text=2 of 5 answered")
        second.keyboard.press("z")
        second.wait_for_selector("text=2 of 5 answered")
        assert second.is_visible("#problem")
    assert [each.heard for each in Answers.load(Workspace(ws)).answered()] == ["no", "no"]
    assert trouble == []


@pytest.mark.slow
def test_the_space_bar_pauses_and_the_last_page_says_what_comes_next(ws, server, tacet):
    tacet("report", ws)
    with chromium_page() as (page, trouble):
        page.goto(server.url)
        page.click("[data-heard=no]")  # that button now has the focus
        page.wait_for_selector("text=1 of 5 answered")
        page.wait_for_function("() => document.querySelector('#excerpt audio').currentTime > 0.2")
        page.keyboard.press("Space")
        page.wait_for_selector("#pause >> text=Play")
        paused_at_s = page.locator("#excerpt audio").evaluate("audio => audio.currentTime")
        page.click("#pause")
        assert page.locator("#excerpt audio").evaluate("audio => audio.currentTime") >= paused_at_s
        assert paused_at_s > 0.2 and page.is_visible("text=1 of 5 answered")
        for n_answered in range(2, 6):
            page.click("[data-heard=no]")
            page.wait_for_selector(f"text={n_answered} of 5 answered")
        page.wait_for_selector("text=The report shows your answers", timeout=120_000)
        assert f"tacet train {ws}" in page.inner_text("#done") and page.is_hidden("#extract")
    assert 'id="heard"' in (ws / "report/index.html").read_text() and trouble == []


@pytest.mark.slow
def test_the_page_takes_keys_and_goes_on_where_it_was_closed(ws, server):
    names = set()

    def press(key, then):
        page.wait_for_selector("[data-heard=yes]:enabled")
        names.add(page.text_content("#name"))
        page.keyboard.press(key)
        page.wait_for_selector(f"text={then} of 5 answered")

    with chromium_page() as (page, trouble):
        page.goto(server.url)
        page.wait_for_selector("text=dB louder")
        assert page.text_content("h1") == "Do you hear vocals?"
        press("y", 1)
        assert page.is_visible("#follow-up") and len(Catalog(ws).verdicts()) == 1
        press("z", 0)
        assert Catalog(ws).verdicts().empty
        press("n", 1)
        press("u", 2)
        page.reload()
        for n_answered in (3, 4, 5):
            press("n", n_answered)
        assert page.is_visible("#done") and page.text_content(".finding strong") == "100%"
        assert HOSTILE in "".join(names) and not page.locator("[onerror]").count()
    assert trouble == []


def test_a_simulated_listener_is_told_the_truth_and_leaves_a_pure_collection():
    trials = pd.DataFrame(trial(seed, 100, 2) for seed in range(40))
    assert trials["purity"].mean() == pytest.approx(0.8, abs=0.03)
    assert trials["is_held"].mean() >= 0.9 and trials["purity_after"].mean() >= 0.95
