from datasets_catalog.workers.devices import DeviceError as DeviceError  # noqa: F401, I001  TEMP
from datasets_catalog.workers.devices import as_device_error as as_device_error  # noqa: F401, I001  TEMP
