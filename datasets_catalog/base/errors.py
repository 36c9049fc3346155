"""Errors that a user can mend. Each message names the file or key, and the way out."""

import difflib
from collections.abc import Iterable


class TacetError(Exception):
    """A fault with a message for the user. The command line prints it, and exits with 1."""


class UsageError(TacetError):
    """An option or a setting is wrong. The command line exits with 2."""


class DataError(TacetError):
    """An input file or folder is not what was expected."""


class AudioError(DataError):
    """A file cannot be read as audio."""

    def __init__(self, path: object, reason: str) -> None:
        super().__init__(path, reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"Cannot read {self.args[0]}: {self.reason}."


class FormatError(TacetError):
    """A file of tacet's own is damaged, or was written by a newer release."""


class MissingStageError(TacetError):
    """A stage needs the output of one that has not run."""


class WorkspaceBusyError(TacetError):
    """Another process is writing to the workspace."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Suggest the choice nearest to `word` in a sentence with a leading space, if one is near."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]}?" if nearest else ""
