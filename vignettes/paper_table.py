"""From a formula to a compiled table. Without pdflatex, it stops at the .tex file."""

import shutil
import subprocess
from pathlib import Path

from linearmodels.datasets import wage_panel

import etdid

output = Path("output")
output.mkdir(exist_ok=True)

formula = 'lwage ~ et(union, "number") | black + educ + exper'
fit = etdid.atem(formula, wage_panel.load(), unit="nr", time="year")
fit.aggregate("intensity").compare_methods(twfe=True).to_latex(
    output / "union_table.tex",
    caption="Years in a union and wages, 1981 to 1987",
    label="tab:union",
    rename={
        "lwage": "log hourly wage",
        "union": "Union member",
        "educ": "schooling",
        "exper": "experience",
        "Effective treatment": "Years in a union",
        "Treated in 1 period": "1",
        **{f"Treated in {years} periods": str(years) for years in range(2, 8)},
        "Units": "Workers",
    },
    footer=["Units", "Movers", "Covariates"],
    standalone=True,  # Leave this out to \input the table into your own document.
)
print("Wrote output/union_table.tex")

if shutil.which("pdflatex"):
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "union_table.tex"]
    subprocess.run(command, cwd=output, check=True, stdout=subprocess.DEVNULL)
    print("Compiled output/union_table.pdf")
