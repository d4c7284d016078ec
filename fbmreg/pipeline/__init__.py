"""One pair, in memory: two scenes in, a `Registration` out. Nothing here writes a file.

Start with `register_pair`, which runs the rest in order. `resolution` measures each image's sampling, and `locate` runs
the coarse stage. `solve` runs the fine one: `candidates` keeps the list of starts and ways to match, and `refine`
alternates matching and fitting for each. `adaptive_sampling` chooses where further fragments go, and `outlier_regions`
searches widely where fragments failed. `assess` gives the claimed error, which `witnesses` may widen, and
`other_bands` checks the rest of the raster. The verdict is put in words by `warnings` or `refusals`, with `advice`.
`moving_ground` then measures what moved, and `tracked_pair` does that first and chooses the still ground after;
`striped_field` takes the satellite's stripes out of that.
`locate.search` and `refine` take any `Image`, so they work on arrays too.
"""
