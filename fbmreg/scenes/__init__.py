"""Inputs made ready: what the user named in, a band that can be matched out.

Start with `scene`, which opens an input, and applies its fill, masks and destriping. `bands` chooses the two bands,
and `terrain` turns a DEM into relief. `in_memory` gives arrays and open datasets a file. `provenance` finds a stage
file's inputs again, and `reopening` opens them.
"""
