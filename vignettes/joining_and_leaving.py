"""Joining and leaving unions: every move counts."""

from linearmodels.datasets import wage_panel

import etdid

wages, keys = wage_panel.load(), {"unit": "nr", "time": "year", "window": (-2, 3)}
treatments = {
    "First joins": "union",
    "First moves": 'union, "switch"',
    "Every move": 'union, "switch", carryover=2',
}
fits = {
    title: etdid.atem(f"lwage ~ et({treatment}) | educ + exper", wages, **keys)
    for title, treatment in treatments.items()
}
studies = {title: fit.aggregate("event_time") for title, fit in fits.items()}
print(etdid.compare(studies).to_markdown(notes=False))

by_direction = fits["Every move"].aggregate("direction")
print(by_direction.to_markdown(notes=False))
print(by_direction.test("direction(up) = direction(down)"))
print(studies["Every move"].aggregate("pooled", per_dose=True).to_markdown(notes=False))
