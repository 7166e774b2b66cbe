"""From the estimates of cells to the rows of a table (Appendix C.1 of the paper).

An event study, an overall effect, and any average or combination of their rows are all weighted
sums of cells. They are kept as recipes, so that a refit can make the same table again.

    selection.py    the options of `aggregate`, and the cells that they leave
    groupings.py    which cells go into which row of each aggregate
    measures.py     the doses and outcomes by which rows can be divided
    row_weights.py  the weight of each cell in each row, and the rows' estimates
    recipes.py      all of that together, for any estimates of the cells
"""
