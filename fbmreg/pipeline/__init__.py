"""The stages of the method, joined: two images in, a mapping and its accuracy out. Nothing here writes a file.

In order: `locate` runs the coarse stage; `refine` alternates matching and fitting, with `adaptive_sampling` choosing
where further fragments go; `assess` turns the fit into the claimed error and its warnings. `solve` runs the last two
and fills in the solution. `refine` and `assess` take any `Image`, so they work on arrays in memory too.
"""
