import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run side by side, and start processes

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def corpus():
    """Real music, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "corpus"
    folder = Path(os.environ.get("TACET_CORPUS", default))
    if not folder.is_dir():
        pytest.skip(f"no corpus of real music at {folder}; set TACET_CORPUS")
    return folder
