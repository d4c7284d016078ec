"""A mapping and pixels in, an output's values out. `windows` finds the pixels, and `resampling` mixes them."""
