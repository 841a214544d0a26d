"""Build a `Log` from a table, or from one of Vowpal Wabbit's formats."""
