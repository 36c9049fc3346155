from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.plan import stage_statuses


def statuses_of(workspace):
    return stage_statuses(Project.open(workspace))
