# ruff: noqa  TEMP
def run_command(project, command):  # TEMP
    from . import pipeline  # TEMP
    result = getattr(pipeline, f"{command}_flow")(project.workspace.root)  # TEMP
    return result if command == "run" else {command: result}  # TEMP
