from .catalog import Catalog
from .errors import TacetError

__all__ = ["Catalog", "TacetError"]
