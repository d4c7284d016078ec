"""What users store and get back, as pydantic models. Nothing here reads or writes a file.

Start with `stages`, for `coarse.json` and `solution.json`, and `settings`. The class names are the `$defs` of the
published schemas, and the field names are in users' files, so neither may change.
"""
