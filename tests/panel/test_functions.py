"""Every function that a formula can call, against its definition."""

import math
import re
import statistics

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline

from etdid import EtdidError
from etdid.panel.binding import FUNCTIONS
from helpers import assert_same, fit, quiet_fit, rich_panel

VALUES = {
    "abs(v - 1)": lambda v, column: math.fabs(v - 1),
    "sqrt(v)": lambda v, column: v**0.5,
    "exp(v)": lambda v, column: math.e**v,
    "exp2(v)": lambda v, column: 2**v,
    "exp10(v)": lambda v, column: 10**v,
    "log(v)": lambda v, column: math.log(v),
    "log(v, 3)": lambda v, column: math.log(v, 3),
    "log(v, base=3)": lambda v, column: math.log(v, 3),
    "log2(v)": lambda v, column: math.log(v, 2),
    "log10(v)": lambda v, column: math.log(v, 10),
    "log1p(v)": lambda v, column: math.log(1 + v),
    "asinh(v)": lambda v, column: math.log(v + math.hypot(v, 1)),
    "round(v, 1)": lambda v, column: round(v, 1),
    "ifelse(v > 1, v, -1)": lambda v, column: v if v > 1 else -1,
    "I(-v^2 + v %% 0.3)": lambda v, column: -(v**2) + math.fmod(v, 0.3),
    "np.tanh(v)": lambda v, column: math.tanh(v),
    "I(v.astype(int) + v.astype(bool) + v.astype(str).astype(float))": lambda v, _: int(v) + v,
    "I(v.clip(1, inf) + v.clip(-Inf, 1))": lambda v, column: v + 1,
    "I(pd.cut(v, c(0, 1, 9), labels=False))": lambda v, column: v > 1,
    "center(v)": lambda v, column: v,
    "scale(v)": lambda v, column: v / column["sample"],
    "standardize(v)": lambda v, column: v / column["population"],
}
KNOTS = [0, 0.5, 1, 1.5, 2]
BOUNDS = "knots=[0.5, 1, 1.5], lower_bound=0, upper_bound=2"
CYCLES = np.vstack([np.eye(4), np.eye(4)[0]])
CONTRASTS = ["contr.sum", "Treatment()", "Poly", "Sum", "Helmert", "Diff"]
BASES = {
    "poly(v, 3)": lambda v: np.c_[v, v**2, v**3],
    f"bs(v, {BOUNDS})": lambda v: BSpline.design_matrix(v, [0] * 3 + KNOTS + [2] * 3, 3).toarray(),
    f"cr(v, {BOUNDS})": CubicSpline(KNOTS, np.eye(5), bc_type="natural"),
    f"cs(v, {BOUNDS})": CubicSpline(KNOTS, np.eye(5), bc_type="natural"),
    f"cc(v, {BOUNDS})": CubicSpline(KNOTS, CYCLES, bc_type="periodic"),
    **{
        f"{maker}(v // 0.7{contrast})": lambda v: np.c_[v >= 0.7, v >= 1.4]
        for maker, contrast in [
            ("factor", ""),
            ("as.factor", ""),
            *(("C", f", {name}") for name in CONTRASTS),
        ]
    },
}


@pytest.fixture(scope="module")
def data():
    frame = rich_panel(400, 2)
    return frame.assign(v=np.random.default_rng(0).uniform(0.01, 2, len(frame)))


@pytest.mark.parametrize("call", VALUES)
def test_values(data, call):
    spread = {"sample": statistics.stdev(data["v"]), "population": statistics.pstdev(data["v"])}
    meant = data.assign(meant=[float(VALUES[call](value, spread)) for value in data["v"]])
    assert_same(fit(f"{call} ~ et(d)", data), fit("meant ~ et(d)", meant))


@pytest.mark.parametrize("call", BASES)
def test_bases_span_what_they_should(data, call):
    columns = {f"b{j}": values for j, values in enumerate(BASES[call](data["v"].to_numpy()).T)}
    meant = quiet_fit(f"y ~ et(d) | {' + '.join(columns)}", data.assign(**columns), method="or")
    assert_same(fit(f"y ~ et(d) | {call}", data, method="or"), meant, 1e-6)


def test_no_function_goes_unchecked():
    calls = " ".join([*VALUES, *BASES])
    assert not [name for name in FUNCTIONS if not re.search(rf"\b{re.escape(name)}\b", calls)]


@pytest.mark.parametrize("call", ["sqrt(v, x)", "exp(v, x)", "abs(v, x)", "C(region, state)"])
def test_a_second_column_is_never_ignored(data, call):
    with pytest.raises(EtdidError, match="takes one"):
        fit(f"y ~ et(d) | {call}", data)


def test_the_advice_for_lags_keeps_the_units(data):
    with pytest.raises(EtdidError, match="shift.*then drop the periods that this leaves blank"):
        fit("y ~ et(d) | I(v.shift())", data)
    panel = rich_panel()
    panel["lagged"] = panel.sort_values("period").groupby("id")["y"].shift()
    assert fit("y ~ et(d) | lagged", panel[panel["period"] > 1]).n_units == 300
