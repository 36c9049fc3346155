import os
import threading
from dataclasses import replace

import pytest
from tacet_demucs.flows.stages.stage import Stage

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.workspace import Workspace


@pytest.fixture
def stage(tmp_path):
    def work(fingerprint):
        return {"bytes": (tmp_path / "out").write_text(fingerprint)}

    return Stage(Workspace(tmp_path), "stage", {"size": 1}, [tmp_path / "out"], work)


def test_a_stage_runs_again_only_for_other_inputs_a_lost_output_or_a_fault(stage):
    assert [stage.ensure()["ran"] for _ in range(2)] == [True, False]
    assert replace(stage, inputs={"size": 2}).why_run() == "size changed"
    assert replace(stage, fault=lambda result: "spoilt").why_run() == "spoilt"
    stage.outputs[0].unlink()
    assert stage.why_run() == "out is gone"


@pytest.mark.parametrize("error", [DataError, RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("writes", [False, True])
def test_a_failure_costs_the_finished_result_only_if_it_has_written(stage, error, writes):
    def fail(fingerprint):
        if writes:
            stage.work(fingerprint)
        raise error

    stage.ensure()
    os.utime(stage.outputs[0], (0, 0))  # file times are coarser than this test is fast
    with pytest.raises(error):
        replace(stage, inputs={"size": 2}, work=fail).ensure()
    assert stage.why_run() == ("size changed" if writes else None)


def test_a_stage_waits_for_another_writer_and_takes_its_result(stage):
    results = []
    waiter = threading.Thread(target=lambda: results.append(stage.ensure()))
    with stage.workspace.writing():
        waiter.start()
        waiter.join(0.2)
        assert waiter.is_alive() and stage.ensure()["ran"]
    waiter.join()
    assert not results[0]["ran"]
