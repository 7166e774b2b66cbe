"""Turn the text of a formula into an immutable `Spec`, without looking at any data.

A formula has up to four parts::

    outcome ~ et(treatments, rule, options) | covariates | propensity covariates

Parsing checks the syntax and runs none of the formula's code. Whether a name is a column or one
of the user's variables is decided later, in `etdid.panel`.

Files
-----
spec.py
    The result of parsing: `Spec`, and the classes of its parts.
tokens.py
    Cuts the text into tokens that know their position, so that an error can point at one.
expression.py
    Translates one expression, such as `log(wage)` or `hours > 35`, into Python code.
parse.py
    The entry point, `parse`: splits the formula into its parts and reads each of them.
"""
