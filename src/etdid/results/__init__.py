"""The objects that users hold, and the code that makes their tables, tests and plots.

`result.py` has `Result` and `Comparison`, whose methods hand the work to the other modules here.
Those work on `Estimates`, the internal table of estimates, and import neither class. `exports.py`
has the display and table methods that every kind of result shares.
"""
