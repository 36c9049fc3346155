from .catalog import Catalog
from .errors import TacetError
from .export import export_excerpts
from .verification import Finding, verify_catalog

__all__ = ["Catalog", "Finding", "TacetError", "export_excerpts", "verify_catalog"]
