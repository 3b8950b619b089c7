"""Path rules: the pattern language, the verdict on a path, and what admission says of a list."""
