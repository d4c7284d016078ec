"""Writing: pixels and records in, files out. Each appears whole or not at all, and never replaces an input.

Start with `atomic`, which every writer goes through. `geotiff`, `copies` and `tables` each write one kind of file,
and a new output format gets a file beside them.
"""
