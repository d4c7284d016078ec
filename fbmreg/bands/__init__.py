"""One cube: the registration of one of its bands in, a mapping for each band out.

Start with `offsets`. `images` reads the bands, `linking` has the pipeline register pairs of them, and `network` adjusts
those onto the band that was matched.
"""
