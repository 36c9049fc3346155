from datasets_catalog.ingest.models import Miner as Miner  # noqa: F401, I001  TEMP
from datasets_catalog.ingest.models import LoadedMiner as LoadedMiner  # noqa: F401, I001  TEMP
from datasets_catalog.ingest.models import UNDECIDED as UNDECIDED  # noqa: F401, I001  TEMP
from datasets_catalog.ingest.models import ADDED_MINERS as ADDED_MINERS  # noqa: F401, I001  TEMP
from datasets_catalog.ingest.models import register_miner as register_miner  # noqa: F401, I001  TEMP
from datasets_catalog.ingest.models import curves_of as curves_of  # noqa: F401, I001  TEMP
