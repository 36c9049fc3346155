"""The stage `report`."""

from flows.project import Project
from flows.stages.stage import Result, Stage


def report_stage(project: Project) -> Stage:
    page = project.workspace.report / "index.html"

    def work(fingerprint: str) -> Result:
        from datasets_catalog.files import write_text
        from flows.results import Scores

        write_text(page, str(Scores.of(project.workspace)))
        return {}

    return Stage(project.workspace, "report", {}, [page], work, lock="report")
