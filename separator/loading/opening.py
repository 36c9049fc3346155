"""Open the separators that tacet did not save: checkpoints, `demucs` bags and users' classes."""

import inspect
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.labelled.sources import are_source_names, matching_sources
from separator.loading.bags import Bag
from separator.loading.checkpoints import read_pretrained, read_weights
from separator.loading.model_file import restore
from separator.loading.msst import MsstModel, check_variant
from separator.models.base import SeparationModel
from separator.models.combination import Combination, weighted_mean, with_rest
from separator.models.registry import custom_class
from separator.models.settings import ModelSettings

logger = logging.getLogger(__name__)


def open_checkpoint(found: MsstModel) -> SeparationModel:
    """Load a checkpoint of Music-Source-Separation-Training as its YAML describes it."""
    weights = read_weights(found.path, found.settings.model)
    check_variant(found, {key: value.shape for key, value in weights.items()})
    model = _restore(found.path, found.settings, found.outputs, weights, found.standardize)
    return model if found.sources == found.outputs else with_rest(model, found.sources)


def open_bag(name: str, bag: Bag) -> SeparationModel:
    """Load the models of a `demucs` bag as one, which gives their weighted mean."""
    members = [_restore(path, *read_pretrained(path, bag.segment_s)) for path in bag.fetch()]
    sources = members[0].sources
    if any(member.sources != sources for member in members):
        raise DataError(f"The models of {name} do not have the same sources.")
    weights = bag.weights or ((1.0,) * len(sources),) * len(members)
    if [len(row) for row in weights] != [len(sources)] * len(members) or not all(
        sum(column) > 0 for column in zip(*weights, strict=True)
    ):
        raise DataError(
            f"The weights of {name} must be {len(members)} rows of {len(sources)} numbers, a row "
            "for each model, that leave no source out."
        )
    return members[0] if len(members) == 1 else weighted_mean(members, weights)


def _restore(
    path: Path,
    settings: ModelSettings,
    sources: Sequence[str],
    weights: Mapping[str, Tensor],
    standardize: bool = True,
) -> SeparationModel:
    """Build another package's model from weights under that package's own names."""
    description: dict[str, object] = {"settings": settings.architecture(), "sources": sources}
    description["standardize"] = standardize
    return restore(path, description, {f"network.model.{k}": v for k, v in weights.items()})


def open_class(name: str, default_sources: Sequence[str]) -> SeparationModel:
    """Build a user's class, with whatever weights it gives itself."""
    cls = custom_class(name)
    signature = inspect.signature(cls)
    parameter = signature.parameters.get("sources")
    given = parameter.default if parameter else None
    arguments = {}
    if parameter and not are_source_names(given):
        given = arguments["sources"] = tuple(getattr(cls, "sources", None) or default_sources)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise UsageError(
            f"As a model of its own, {name} is given no argument but sources: {error}."
        ) from error
    network = cls(**arguments)
    sources = getattr(network, "sources", given)
    if sources is None:
        sources = default_sources
        logger.warning("%s has no `sources`: taking it to give %s.", name, ", ".join(sources))
    if not are_source_names(sources):
        raise UsageError(f"{name}.sources must list distinct, plain names, not {sources!r}.")
    return SeparationModel(network, ModelSettings(model=name), sources)


def with_sources(
    model: SeparationModel, wanted: Sequence[str], name: str = "The model"
) -> SeparationModel:
    """Make a model give exactly the `wanted` sources, as sums of its own. It keeps its weights."""
    if model.sources == tuple(wanted):
        return model
    groups = matching_sources(model.sources, wanted)
    if missing := [source for source in wanted if source not in groups]:
        raise UsageError(
            f"{name} separates {', '.join(model.sources)}, so it cannot give "
            f"{', '.join(missing)}: choose another model, or change data.sources."
        )
    n_columns = len(model.sources) + 1
    shares = [[float(i in groups[source]) for i in range(n_columns)] for source in wanted]
    return Combination([model], shares, wanted).train(model.training)
