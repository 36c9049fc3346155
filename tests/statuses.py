from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.dag import graph
from tacet_demucs.flows.stages.status import stage_statuses


def statuses_of(workspace):
    project = Project.open(workspace)
    return stage_statuses(project, graph(project))
