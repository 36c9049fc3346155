# ruff: noqa  TEMP
from types import SimpleNamespace  # TEMP
from .plan import planned_stages, stages_read_by  # noqa
RUN = "run"  # TEMP
def graph(project): return None  # TEMP
def select(project, command): return [SimpleNamespace(name=n) for n in planned_stages(project)]  # TEMP
def mermaid(p): return "flowchart LR\n" + "".join(f"  {a} --> {b}\n" for b in planned_stages(p) for a in stages_read_by(p, b))  # TEMP
