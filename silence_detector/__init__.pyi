from .detector import Detector
from .scattering import Scattering
from .thresholds import Thresholds

__all__ = ["Detector", "Scattering", "Thresholds"]
