"""Read measurements and their parameters from files, frames, arrays and runs.

A source goes through four stages, and each imports only those before it:

    formats/     bytes to text, worksheets or trees of values. No names, and no physics
    schema       an immutable value: the table, each column's role, and the effective options
    inference/   content and options to schemas, by `names.py` and the table in `rules.py`
    builders/    a schema to measurements. It assigns no roles, and never imports inference/

`sources.read_source` runs them in turn. A new format is a module in formats/, listed in `_FORMATS`.
A new spelling goes in inference/names.py, and a new rule in inference/rules.py. Before adding
either, check whether --column, --line or --each can describe the file.

A function returns its notices after its value, and a generator yields them among its items.
"""
