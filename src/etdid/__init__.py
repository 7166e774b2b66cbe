"""Difference-in-differences with effective treatments (Yanagi 2023).

The names in `__all__` are the public interface. Every submodule is internal.
"""

from etdid.api import atem, compare, describe_paths
from etdid.comparison import Comparison
from etdid.data.files import read_panel
from etdid.data.simulate import simulate
from etdid.errors import EtdidError, EtdidWarning
from etdid.formula.parse import parse_formula
from etdid.formula.spec import Spec
from etdid.report.table import Latex
from etdid.results import Result

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "EtdidError",
    "EtdidWarning",
    "Latex",
    "Result",
    "Spec",
    "atem",
    "compare",
    "describe_paths",
    "parse_formula",
    "read_panel",
    "simulate",
]
