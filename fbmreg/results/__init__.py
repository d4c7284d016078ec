"""A result in memory, and its way to a stage file and back.

Start with `registration`, which is what the pipeline makes and every output is written from. `conversion` turns one
into a record and reads it back. `budget` assembles its accuracy. `solution` is the public face of a stored one.
"""
