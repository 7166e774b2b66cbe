"""Read a data file into a DataFrame, and write results to files.

`read` is the entry point for reading. It unpacks the file (`content`) and hands it to the reader
of its format: `csv_text`, `excel`, `stata`, `spss_sas`, `r_data` or `columnar`. `reader` defines
what they all take and return, and `r_workspace` lets `r_data` pass over what is not a data frame.

Text files and spreadsheets do not say where the table is or what type each column has. `header`
finds the table, and `column_types` and `numerals` decide the types. Statistical programs store
value labels, which `labelled` turns into categories. `write` does all the writing.
"""
