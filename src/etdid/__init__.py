__version__ = "0.1.0"
from etdid.errors import EtdidError, EtdidWarning
