"""Faults for real processes. Python imports this at start-up wherever its folder is on the path.

A file's name decides what its decoder does. FAULT="kill:audio/" or "full:catalog/runs" strikes
when a file whose path holds that text is about to appear, or to be written.
"""

import ctypes
import os
import runpy
import signal
import sys
import tempfile
import time
from fnmatch import fnmatch
from pathlib import Path

# Python imports only one sitecustomize, and this one hides the other.
runpy.run_path(Path(__file__).parents[2] / "startup" / "sitecustomize.py")

_KIND, _, _PLACE = os.environ.get("FAULT", "").partition(":")


def _first_time(path):
    mark = Path(f"{path}.seen")
    try:
        mark.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _break_decoder():
    import av

    real_open = av.open

    def faulty_open(path, *args, **kwargs):
        name, analysing = Path(path).stem, "torch" in sys.modules
        if name == "hangs" or (name == "hangs once analysed" and analysing and _first_time(path)):
            time.sleep(600)
        if name == "crashes":
            ctypes.string_at(0)
        if name == "is killed once" and _first_time(path):
            os.kill(os.getpid(), signal.SIGKILL)
        if name == "kills its host" and analysing and _first_time(path):
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        if name == "fails its batch once" and _first_time(path):
            from datasets_catalog.base.errors import TacetError

            raise TacetError("The disk hiccuped.")
        return real_open(path, *args, **kwargs)

    av.open = faulty_open


def _kill_at_rename(event, args):
    if event == "os.rename" and fnmatch(str(args[1]), f"*{_PLACE}*"):
        os.killpg(0, signal.SIGKILL)  # the test gives the run a session of its own


def _fill_disk(event, args):
    is_new = event == "open" and args[2] & os.O_CREAT and str(args[0]).endswith(".partial")
    if is_new and _PLACE in str(args[0]):
        Path(args[0]).symlink_to("/dev/full")


if "--multiprocessing-fork" in sys.orig_argv:
    _break_decoder()
if _KIND == "kill":
    sys.addaudithook(_kill_at_rename)
if _KIND == "full":
    sys.addaudithook(_fill_disk)
if _PLACE == "spool":
    tempfile.TemporaryFile = lambda **_: Path("/dev/full").open("wb+")  # noqa: SIM115
