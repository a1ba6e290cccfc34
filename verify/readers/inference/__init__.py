"""Schema inference: from parsed cells and the user's options to one schema per table.

`table_detection.py` finds the tables, and `pipeline.py` infers the schema of each, using the name
tables of `names.py` and the rules of `rules.py`. No other package applies heuristics.
"""
