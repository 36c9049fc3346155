"""The manual's commands, code and references are true."""

import itertools
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.choices import Choices
from tacet_demucs.flows.config.keys import fields, nested, parse_assignment
from typer.main import get_command

from datasets_catalog.base.settings_group import merged
from datasets_catalog.workers.pool import LocalRunner
from docs import make_pages
from tests.command_line import TINY
from tests.extraction.support import SharedWorker

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(path):
    return re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)


def commands(text):
    lines = (line.removeprefix("$ ") for line in text.replace("\\\n", " ").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tacet ")]


@pytest.mark.parametrize("path", make_pages.PAGES, ids=lambda path: path.name)
def test_a_generated_page_is_that_of_the_code(path):
    assert path.read_text() == make_pages.PAGES[path](), "run `python -m docs.make_pages`"


def test_every_command_has_real_options_and_settings():
    found = [words for path in PAGES for _, text in blocks(path) for words in commands(text)]
    assert len(found) > 80
    for name, *words in found:
        command = get_command(app).commands[name]
        options = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if re.fullmatch(r"--[\w-]+", word)} <= options
        tree = {}
        for option, value in itertools.pairwise(words):
            if option == "--set":
                tree = merged(tree, nested(*parse_assignment(value)))
        assert Choices("cpu", user=tree).settings


def test_every_setting_in_the_prose_exists():
    groups = "data|detector|miner|calibration|extraction|teacher|separator|evaluation|compute"
    text = "".join(path.read_text() for path in PAGES if path.stem not in ("paper", "CHANGELOG"))
    named = set(re.findall(rf"`(?:--set )?((?:{groups})\.[a-z_.]*[a-z])[`=]", text))
    known = [f"{key}." for key in (*fields(), "data.json")]
    assert len(named) > 20
    for name in (f"{name}." for name in named):
        assert any(name.startswith(key) or key.startswith(name) for key in known), name


@pytest.fixture
def follow(music, tmp_path, monkeypatch):
    """Run a page's `sh`, `console` and `python` blocks. `bash` and `py` need what no test has."""
    for name, folder in {"musdb18": "musdb", "musdb": "musdb", "stems": "stems"}.items():
        (tmp_path / name).symlink_to(music / folder)
    (tmp_path / "music").symlink_to(music / "unlabeled")
    (tmp_path / "new-music").mkdir()
    shutil.copy(next(music.glob("musdb/train/*/mixture.wav")), tmp_path / "new-music")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(LocalRunner, "map", SharedWorker.map)
    monkeypatch.setattr("tacet_demucs.flows.review.server.serve", lambda page, port: None)

    def run(name):
        for language, text in blocks(ROOT / "docs" / name):
            if language == "python":
                exec(text, {})
            for words in commands(text) if language in ("sh", "console") else ():
                is_new = words[0] in ("run", "train", "train-detector")
                is_new &= not Path(words[1], "tacet.toml").exists()
                small = [*TINY, "--set=separator.steps=4"] if is_new else []
                assert not app(words + small, standalone_mode=False), words

    return run


@pytest.mark.slow
def test_the_tutorial_runs_from_top_to_bottom(follow, tmp_path):
    follow("tutorial.md")
    assert "3 seeds" in (tmp_path / "ws/report/index.html").read_text()
    assert (tmp_path / "snapshot/README.md").exists() and any(tmp_path.rglob("separated/*/*/*.wav"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["your-data", "mining", "training", "elsewhere", "operating"])
def test_a_guide_runs_from_top_to_bottom(name, follow, finished, tmp_path):
    shutil.copytree(finished, tmp_path / "ws")
    follow(f"{name}.md")


def test_the_method_names_real_functions():
    text = (ROOT / "docs/reference/paper.md").read_text()
    names = re.findall(
        r"\| `((?:datasets_catalog|silence_detector|separator)\.[\w.]+)` \|$", text, re.MULTILINE
    )
    assert len(names) > 10 and all(pkgutil.resolve_name(name) for name in names)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
