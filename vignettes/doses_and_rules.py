"""Grants of different sizes that come and go: binned doses, and a rule of your own."""

import numpy as np
import pandas as pd

import etdid

# A firm's sales rise by 1 for good after its first grant, and by 2 once it has had 5 in total.
rng, n, years = np.random.default_rng(0), 4000, np.arange(2018, 2022)
grant = (rng.random((n, 4)) < [0, 0.2, 0.2, 0.2]) * rng.uniform(0, 8, (n, 4))
total = grant.cumsum(axis=1)
sales = rng.normal(size=(n, 4)) + (total > 0) + (total > 5)
index = pd.MultiIndex.from_product([range(n), years], names=["firm", "year"])
data = pd.DataFrame({"grant": grant.ravel(), "sales": sales.ravel()}, index)


def received(paths):
    """0 before any grant, 1 while the grants total up to 5, and 2 after that."""
    return np.digitize(paths.cumsum(axis=1), [0, 5], right=True)


def show(title, fit):
    table = fit.aggregate("intensity").tidy()[["intensity", "estimate", "std_error", "n_movers"]]
    print(title, table.to_string(index=False, float_format="{:.2f}".format), "", sep="\n")


show(
    "By the size of the first grant", etdid.atem('sales ~ et(grant, "dose", bins=[0, 5, 8])', data)
)
show("By the total received so far", etdid.atem("sales ~ et(grant, received)", data))
