FROM_FILE, VALUE_CODES, VARIABLE_LABELS = "from_file", "value_codes", "variable_labels"


def read_panel(path): ...
