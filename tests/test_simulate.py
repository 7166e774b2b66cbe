import numpy as np
import pytest

import etdid
from helpers import fit


def test_simulate_is_the_papers_design():
    data = etdid.simulate(50_000, 4, seed=1)
    assert list(data.columns) == ["id", "period", "y", "d", "x", "effect"]
    table = fit("y ~ et(d) | x", data).tidy()
    truth = table["r"].isna() * (table["t"] + 4 - table["e"]) / 4
    assert (abs(table["estimate"] - truth) < 4 * table["std_error"]).all()
    # The paper's RMSE for the first cell is 0.086 at N = 4,000.
    assert table["std_error"][0] * np.sqrt(50_000 / 4_000) == pytest.approx(0.086, rel=0.05)
