from .keys import nested as nested
from .keys import parse_assignment as parse_assignment
