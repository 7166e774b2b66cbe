"""Refuse the mistakes that would run on, or fill the memory, before any cell is made."""

import numpy as np

from etdid import limits
from etdid.errors import EtdidError
from etdid.estimation.models import Models
from etdid.panel.design import Design
from etdid.treatment.scheme import Scheme


def check_doses(scheme: Scheme) -> None:
    """A continuous dose has a mover or two in each of thousands of cells."""
    doses, entering = scheme.survey.levels, scheme.survey.entering
    if len(doses) > limits.DOSES and scheme.rule.looks_continuous(
        doses, np.array([entering / len(doses)])
    ):
        raise EtdidError(
            f"The dose looks continuous, and each of its {len(doses):,} values would have its own "
            f"cells. {scheme.rule.for_fewer_cells}."
        )


def check_covariates(designs: Models[Design], n_readings: int) -> None:
    """Every column is stored for each reading of a unit's covariates."""
    width = max(len(design.names) for design in designs)
    if n_readings * width > limits.UNITS_TIMES_COLUMNS:
        raise EtdidError(
            f"{width:,} covariate columns for {n_readings:,} rows would not fit in memory. Move a "
            "category with many levels from the formula to within=, which needs no columns."
        )
