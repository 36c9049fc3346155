import gc
import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run side by side, and start processes

import pytest
from filelock import FileLock
from hypothesis import settings

from datasets_catalog.base.memory import reuse_freed_memory
from tests.command_line import TINY, tacet

# As the `tacet` command does for its own process.
reuse_freed_memory()
gc.set_threshold(20_000)

search_path = (str(Path(__file__).parent / "startup"), os.environ.get("PYTHONPATH"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, search_path))

settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("quick")


def pytest_ignore_collect(collection_path, config):
    """Under `-m gpu`, import only the files with such tests: a GPU machine may lack Prefect."""
    if config.option.markexpr == "gpu" and collection_path.match("test_*.py"):
        return "mark.gpu" not in collection_path.read_text("utf-8")
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("there is no CUDA GPU")


@pytest.fixture(scope="session")
def corpus():
    """Real music, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "corpus"
    folder = Path(os.environ.get("TACET_CORPUS", default))
    if not folder.is_dir():
        pytest.skip(f"no corpus of real music at {folder}; set TACET_CORPUS")
    return folder


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` gives a folder that `make(folder)` fills once for all test processes."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def get(name, make):
        with FileLock(base / f"{name}.lock"):
            if not (base / f"{name}.done").exists():
                make(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return get


@pytest.fixture(scope="session")
def music(once):
    """Synthetic musdb/, stems/ and unlabeled/."""
    from datasets_catalog.demo import write_demo_music

    sizes = {"n_train": 4, "n_test": 3, "n_stem_songs": 2, "n_unlabeled": 3, "labelled_s": 8}
    return once("music", lambda folder: write_demo_music(folder, **sizes))


@pytest.fixture(scope="session")
def finished(once, music):
    """A workspace on which `tacet run` has completed. Copy it before changing it."""

    def make(folder):
        inputs = (f"--{name}={music / name}" for name in ("musdb", "stems", "unlabeled"))
        result = tacet("run", folder, *TINY, *inputs)
        assert result.returncode == 0, result.stderr
        folder.with_suffix(".log").write_text(result.stderr + result.stdout)

    return once("finished", make)
