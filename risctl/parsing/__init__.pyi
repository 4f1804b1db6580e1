from . import kinds as kinds
from . import text as text
from . import units as units
