"""The `tacet` command. Results go to standard output, and the log to standard error."""

import atexit
import gc
import io
import signal
import sys
from typing import Annotated, Any

import typer

from datasets_catalog.base.errors import TacetError, UsageError

from .commands import (
    catalog,
    compare,
    doctor,
    export,
    review,
    schedule,
    score,
    separate,
    settings,
    stages,
    stems,
)

_VERBOSE = "--verbose"
_COMMANDS: dict[str, list[tuple[Any, str]]] = {
    "Start": [
        (stages.demo, "tacet demo my-demo"),
        (stages.run, "tacet run ws --musdb musdb18 --unlabeled music"),
        (doctor.doctor, "tacet doctor ws"),
        (stages.status, "tacet status ws"),
        (settings.settings, "tacet settings ws separator.steps --run student"),
        (stages.report, "tacet report ws"),
    ],
    "Separate songs": [
        (separate.separate, "tacet separate song.mp3 albums --model ws/separators/remix"),
    ],
    "Mine a collection": [
        (stages.train_detector, "tacet train-detector ws --musdb musdb18"),
        (stems.stems, "tacet stems multitracks"),
        (stages.calibrate, "tacet calibrate ws --stems multitracks"),
        (stages.extract, "tacet extract ws --unlabeled music --exclude '*/Podcasts'"),
        (stages.label, "tacet label ws --unlabeled music --teacher htdemucs"),
        (catalog.prune, "tacet prune ws --dry-run"),
        (schedule.schedule, "tacet schedule ws --cron '0 3 * * *'"),
    ],
    "Use the catalog": [
        (export.export, "tacet export ws --out excerpts --source vocals"),
        (review.review, "tacet review ws --source vocals --sample 60"),
        (catalog.reject, "tacet reject ws EXCERPT_ID --scope run --note humming"),
        (catalog.verify, "tacet verify ws"),
    ],
    "Train a separator": [
        (stages.train, "tacet train ws --name longer --set separator.steps=20000"),
        (stages.evaluate, "tacet evaluate ws"),
        (compare.compare, "tacet compare ws remix baseline"),
        (compare.history, "tacet history ws"),
        (separate.convert, "tacet convert ws/separators/student --to msst --out converted"),
    ],
    "Judge any system's stems": [
        (
            score.score,
            "tacet score --references musdb18/test --estimates separated/remix -o scores",
        ),
        (score.summarize, "tacet summarize scores --metric SIR"),
        (score.inspect, "tacet inspect separated/remix"),
    ],
}
"""The panels of `tacet --help`, each with its commands and an example of each."""

app = typer.Typer(
    help="Find where the drums, bass or vocals rest in a music collection, and train a better "
    f"separator on it. {_VERBOSE}, anywhere, shows tracebacks.",
    epilog="`tacet COMMAND --help` gives a command's options and an example.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _panel, _commands in _COMMANDS.items():
    for _command, _example in _commands:
        app.command(rich_help_panel=_panel, epilog=f"Example: {_example}")(_command)


@app.callback(invoke_without_command=True)
def _print_version(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Print the installed version and exit, if --version is given."""
    if version:
        from importlib import metadata

        print(f"tacet {metadata.version('tacet-demucs')}")
        raise typer.Exit


def main() -> None:
    """Run the command line, and exit with 0 if done, 1 if it failed, and 2 for wrong usage."""
    from datasets_catalog.base.memory import reuse_freed_memory
    from datasets_catalog.base.progress import show_logs

    _collect_garbage_less_often()
    verbose = _VERBOSE in sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name in any script, under any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # to clean up
    show_logs(verbose)
    reuse_freed_memory()
    try:
        app([argument for argument in sys.argv[1:] if argument != _VERBOSE], prog_name="tacet")
    except (TacetError, OSError) as error:
        if verbose:
            raise
        print(f"Error: {_error_message(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)


def _collect_garbage_less_often() -> None:
    """Collect garbage less often: scanning the imports' objects takes a quarter of `status`."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    if sys.argv[1:2] in (["status"], ["history"], ["settings"]):  # they end within seconds
        gc.disable()


def _error_message(error: Exception) -> str:
    """Word an error for the user, with the file that a failure of the system names."""
    if isinstance(error, OSError) and error.strerror:
        where = f" ({error.filename})" if error.filename else ""
        return f"{error.strerror}{where}. Mend that and run the command again: no work is lost."
    return str(error)
