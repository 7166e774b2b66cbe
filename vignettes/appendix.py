"""From a first look at the paths to an appendix of the checks that referees ask for."""

import shutil
import subprocess
from pathlib import Path

from linearmodels.datasets import wage_panel

import etdid

output = Path("output")
output.mkdir(exist_ok=True)
wages = wage_panel.load().eval("lhours = log(hours)")
model, keys = "et(union, switch) | educ", {"unit": "nr", "time": "year", "window": (-3, 3)}

print(etdid.describe_paths(f"lwage ~ {model}", wages, **keys).rules, end="\n\n")
study = etdid.atem(f"lwage ~ {model}", wages, **keys).aggregate("event_time")
balanced = etdid.atem(f"lwage ~ {model}", wages, link="calibrated", **keys).aggregate("event_time")
by_race = etdid.atem(f"lwage ~ {model}", wages, by="black", **keys).aggregate("pooled")
outcomes = etdid.atem(f"c(lwage, lhours) ~ {model}", wages, **keys).aggregate("pooled")
equal = f"Test of equal effects: p = {by_race.differences()['p_value'].item():.2f}."
print(study.sensitivity(), study.pretrend_power(), equal, sep="\n\n")

main = etdid.compare(
    {"Logit": [study, study.average()], "Balanced": [balanced, balanced.average()]}
)
tables = [
    main.to_latex(caption="Union membership and log wages", beside="se"),
    study.sensitivity().to_latex(caption="If trends are not parallel"),
    study.pretrend_power().to_latex(caption="What the pre-trend test could have noticed"),
    by_race.to_latex(caption="By race", notes=equal, footer=["Units", "Movers"]),
    outcomes.to_latex(caption="Wages and hours", footer=["Units", "Movers"]),
]
study.plot("trends").savefig(output / "trends.pdf")
start = r"\documentclass{article}\usepackage{booktabs,dcolumn,graphicx}\begin{document}"
end = r"\noindent\includegraphics[width=\linewidth]{trends}\end{document}"
(output / "appendix.tex").write_text("\n".join([start, *tables, end]))

if shutil.which("pdflatex"):
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "appendix.tex"]
    subprocess.run(command, cwd=output, check=True, stdout=subprocess.DEVNULL)
