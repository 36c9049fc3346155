import pytest
from tacet_demucs.flows.cli import app

from datasets_catalog.workers.pool import LocalRunner
from tests.extraction.support import SharedWorker


@pytest.fixture
def shared_worker(monkeypatch):
    """Flows use one worker process for all tests, and so import torch once."""
    monkeypatch.setattr(LocalRunner, "map", SharedWorker.map)


@pytest.fixture
def tacet(capsys):
    """Call a command in this process, and give what it printed."""

    def call(*arguments):
        assert not app(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr().out

    return call
