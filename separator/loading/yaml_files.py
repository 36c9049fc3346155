"""Read YAML as other trainers write it, without running code."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.user_text import read_user_text

_MAX_CHARACTERS = 200_000
_MAX_VALUES = 100_000


class _Loader(yaml.SafeLoader):
    """The safe loader, which here also takes tuples, and numbers such as 1e-3."""


_Loader.add_constructor(
    "tag:yaml.org,2002:python/tuple", lambda loader, node: loader.construct_sequence(node)
)
# YAML 1.1 takes 1e-3 for text. OmegaConf, which reads the Demucs models' files, does not.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789")
)


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a model's YAML. `!!python/tuple` gives a list, and other Python tags are refused."""
    text = read_user_text(path)
    too_large = DataError(f"{path} is far larger than a model's YAML: check that it is the one.")
    if len(text) > _MAX_CHARACTERS:
        raise too_large
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        # Aliases let a few lines stand for billions of values, or for themselves.
        if next(itertools.islice(_nodes(root), _MAX_VALUES, None), None):
            raise too_large
        tree = loader.construct_document(root) if root else None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        is_tag = isinstance(error, yaml.constructor.ConstructorError)
        raise DataError(
            f"{path} {'cannot be read without running code' if is_tag else 'is not valid YAML'}: "
            f"{getattr(error, 'problem', error)}{f', in line {mark.line + 1}' if mark else ''}."
        ) from error
    except RecursionError as error:
        raise too_large from error
    if not isinstance(tree, dict):
        raise DataError(f"{path} is not a model's YAML: it holds no table of settings.")
    return tree


def _nodes(node: Any) -> Iterator[Any]:
    """Yield a node and all that lie below it, as often as aliases repeat them."""
    yield node
    if isinstance(node, yaml.CollectionNode):
        is_table = isinstance(node, yaml.MappingNode)
        for child in itertools.chain.from_iterable(node.value) if is_table else node.value:
            yield from _nodes(child)
