from .base.errors import TacetError
from .catalog.reader import Catalog
from .catalog.verification import Finding, verify_catalog
from .export.audio_files import export_excerpts
from .ingest.models import Miner, register_miner
from .unlabeled.collection import Collection, ListedFile
from .unlabeled.scan import register_collection

__all__ = [
    "Catalog",
    "Collection",
    "Finding",
    "ListedFile",
    "Miner",
    "TacetError",
    "export_excerpts",
    "register_collection",
    "register_miner",
    "verify_catalog",
]
