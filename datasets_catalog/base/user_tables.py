from datasets_catalog.base.user_text import PATH_TITLES as PATH_TITLES  # noqa: F401, I001  TEMP
from datasets_catalog.base.user_text import SOURCE_TITLES as SOURCE_TITLES  # noqa: F401, I001  TEMP
from datasets_catalog.base.user_text import Row as Row  # noqa: F401, I001  TEMP
from datasets_catalog.base.user_text import read_table as read_table  # noqa: F401, I001  TEMP
from datasets_catalog.base.user_text import write_spreadsheet as write_spreadsheet  # noqa: F401, I001  TEMP
from datasets_catalog.base.user_text import fold as fold  # noqa: F401, I001  TEMP
from datasets_catalog.base.user_text import trim as trim  # noqa: F401, I001  TEMP
