"""Dense displacement: two located images in, how far each piece of ground has moved and its error out.

It stands on the dense score of `fbmreg.field`, summed over blocks of 4 × 4 pixels. Start with `blocks`, which splits
the `tracker`'s region into tiles. `pyramid` takes a `tile` from coarse to fine, and at each `level`, `rounds` repeats
two steps: the blocks are matched from their starts, and `windows` fits the field to what they say. `search` finds
starts for ground that has not matched, and `likeness` says whether a match is beyond chance. `errors` gives each block
its error and status. `repeats` and `fixed_pattern` find the blocks that match well and may yet be wrong. A check
takes one look at a tile that lies `in_place`. Once `fbmreg.datum` has chosen the still ground, `tie_points` gives the
points that a registration is fitted to there, and `measured` calibrates the errors on it.
"""
