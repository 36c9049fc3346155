import json
import shutil
import statistics

import pandas as pd
import pytest
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.report.stage import report_stage

from datasets_catalog.catalog.tables import TRACKS
from tests.browser import chromium_page
from tests.catalogs import write_frame

pytestmark = pytest.mark.slow
HOSTILE = "\"'><img src=x onerror=alert(1)></script>{{7*7}}$\\frac$"


@pytest.fixture(scope="module")
def opened(finished, tmp_path_factory):
    """The report of a catalog with hostile tags, alone in its folder, and what went wrong in it."""
    folder = tmp_path_factory.mktemp("browser")
    root = shutil.copytree(finished, folder / "<b>ws")
    tracks = pd.read_parquet(root / "catalog/tracks")
    tracks = tracks.assign(title=HOSTILE, artist="\u202e" + "W" * 5000, genre=HOSTILE)
    failed = tracks[:1].assign(status="failed", path=f"/{HOSTILE}.mp3", error=HOSTILE)
    write_frame(root / "catalog/tracks", pd.concat([tracks, failed]), TRACKS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")  # no ffmpeg
        assert report_stage(Project.open(root)).ensure()["ran"]
    path = shutil.copyfile(root / "report/index.html", folder / "sent.html")
    with chromium_page(offline=True) as (page, trouble):
        page.on("requestfailed", lambda what: trouble.append(what))
        page.goto(path.as_uri())
        yield page, trouble


def test_tags_and_file_names_are_text(opened):
    page, trouble = opened
    for place in ("#by-genre", ".timeline", ".excerpt", "#failed"):
        assert HOSTILE in page.locator(place).first.text_content()
    assert page.title().startswith("<b>ws")
    assert page.locator("[onerror], b").count() == 0
    assert trouble == []


def test_the_table_holds_the_medians_of_the_score_files(opened, finished):
    medians = []
    for path in finished.glob("scores/remix/test/*.json"):
        [bass] = [t for t in json.loads(path.read_text())["targets"] if t["name"] == "bass"]
        medians.append(pd.Series([f["metrics"]["SDR"] for f in bass["frames"]]).median())
    page, _ = opened
    column = page.locator("#scores thead th").all_text_contents().index("bass")
    shown = page.locator("#scores tr", has_text="remix").locator("td").nth(column).text_content()
    assert float(shown.replace("−", "-")) == pytest.approx(statistics.median(medians), abs=0.006)
    assert "synthetic music" in page.locator("#answer").text_content()


def test_pictures_and_audio_load_and_one_clip_plays_at_a_time(opened):
    page, trouble = opened
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    durations = page.evaluate(
        """() => Promise.all([...document.querySelectorAll("audio")].map(audio =>
            new Promise((done, fail) => {
                audio.onloadedmetadata = () => done(audio.duration);
                audio.onerror = fail;
                audio.preload = "metadata";
            })))"""
    )
    assert len(durations) > 30 and min(durations) > 0.9
    for section in ("#excerpts", "#separation"):
        page.locator(f"{section} button").first.click()
        page.locator(f"{section} [aria-pressed=true]").wait_for()
    assert (
        page.evaluate("[...document.querySelectorAll('audio')].filter(a => !a.paused).length") == 1
    )
    assert trouble == []


def test_a_phone_needs_no_sideways_scrolling(opened):
    page, _ = opened
    page.set_viewport_size({"width": 360, "height": 700})
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
