"""Difference-in-differences with effective treatments (Yanagi 2023).

The names in `__all__` are the public interface. Every submodule is internal.
"""

from etdid.api import atem, compare, describe_paths, parse_formula
from etdid.errors import EtdidError, EtdidWarning
from etdid.files.read import read_panel
from etdid.formula.spec import Spec
from etdid.report.tables.table import Latex
from etdid.results.comparison import Comparison
from etdid.results.result import Result
from etdid.simulate import simulate

__version__ = "0.2.0"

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
