"""Does joining a union raise wages? Section 6 of Yanagi (2023), with its three figures."""

from pathlib import Path

from linearmodels.datasets import wage_panel

import etdid

output = Path("output")
output.mkdir(exist_ok=True)
wages = wage_panel.load()


def fit(rule, **options):
    # The paper's "race" is both dummies.
    formula = f'lwage ~ et(union, "{rule}") | black + hisp + educ + exper'
    return etdid.atem(formula, wages, unit="nr", time="year", **options)


paths = etdid.describe_paths("lwage ~ et(union)", wages, unit="nr", time="year").paths
print(f"{len(paths)} treatment paths; {(paths['n_units'] == 1).sum()} have one worker.\n")

paper = {rule: fit(rule, inference="bootstrap") for rule in ("once", "event", "number")}
print(paper["once"].summary(), end="\n\n")

overall = paper["once"].aggregate("overall").tidy().iloc[0]
print(f"Overall effect: {overall.estimate:.3f} [{overall.band_low:.3f}, {overall.band_high:.3f}]")
print("In the paper:   0.041 [-0.076, 0.159]\n")

for rule, result in paper.items():
    found, default = ((r.tidy()["p_uniform"] < 0.05).sum() for r in (result, fit(rule)))
    print(f"{rule}: {found} of {len(result.params)} bands exclude zero ({default} when adjusted)")
    result.plot(intervals="uniform", rename={"lwage": "log wage"}).savefig(output / f"{rule}.png")
print(paper["event"].pretrend_test())
print(f"\nThe figures are in {output}/.")
