"""One pair, in memory: two scenes in, a `Registration` out. Nothing here writes a file.

Start with `register_pair`, which runs the rest in order. `resolution` measures each image's sampling, and `locate` runs
the coarse stage. `solve` runs the fine one: `refine` alternates matching and fitting, with `adaptive_sampling` choosing
where further fragments go; `outlier_regions` searches widely where fragments failed, and `candidates` weighs what it
finds; `unlike` tries the edges too. `assess` gives the claimed error, `other_bands` checks the rest of the raster, and
`verdict` warns or refuses, with `advice`. `moving_ground` then measures what moved. `locate.search` and `refine` take
any `Image`, so they work on arrays too.
"""
