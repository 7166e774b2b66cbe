"""OR, IPW and DR: each of the first two needs its own model to be right; DR needs only one."""

import numpy as np
import pandas as pd

import etdid

# Both the chance of treatment and the outcome's trend depend on x and on its square.
# The true effect is 1.
rng, n = np.random.default_rng(0), 5000
x = rng.uniform(-2, 2, n)
treated = rng.logistic(size=n) < -1 + 0.3 * x + 0.5 * x**2
before = pd.DataFrame({"id": range(n), "period": 1, "x": x, "d": False, "y": rng.normal(size=n)})
after = before.assign(period=2, d=treated, y=x + x**2 + treated + rng.normal(size=n))
data = pd.concat([before, after])

right, wrong = "x + I(x^2)", "x"
models = {
    "both right": (right, right),
    "outcome model wrong": (wrong, right),
    "propensity model wrong": (right, wrong),
    "both wrong": (wrong, wrong),
}
rows = {}
for name, (outcome, propensity) in models.items():
    fit = etdid.atem(f"y ~ et(d) | {outcome} | {propensity}", data, unit="id", time="period")
    comparison = fit.aggregate("overall").compare_methods()
    rows[name] = dict(comparison.tidy()[["model", "estimate"]].to_numpy())
    rows[name] |= {f"p({row.term})": row.p_value for row in comparison.differences().itertuples()}
print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format))
