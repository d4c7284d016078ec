"""The stages of the method, joined: two images in, a mapping and its accuracy out. Nothing here writes a file.

In order: `resolution` measures each image's sampling, and `locate` runs the coarse stage. `refine` alternates matching
and fitting, with `adaptive_sampling` choosing where further fragments go. `dissent` searches widely where fragments
failed, and `second_answer` weighs what it finds. `assess` gives the claimed error, `other_bands` checks the rest of the
raster, and `verdict` warns or refuses, with `advice`. `solve` joins all from `refine` on, and fills in the solution.
`refine` and `assess` take any `Image`, so they work on arrays in memory too.
"""
