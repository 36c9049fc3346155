from datasets_catalog.catalog.stores import MeasureStore as MeasureStore  # noqa: F401, I001  TEMP
