from datasets_catalog.base.settings_group import Tree as Tree  # noqa: I001  TEMP
from datasets_catalog.base.settings_group import merged as merged
from datasets_catalog.base.settings_group import flattened as flattened
from datasets_catalog.base.settings_group import value_at as value_at
from datasets_catalog.base.settings_group import tree_of as tree_of
from datasets_catalog.base.settings_group import without as without
from datasets_catalog.base.settings_group import differences as differences
