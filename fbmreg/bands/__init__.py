"""The many bands of one image: which of them lie on each other, and what they share with another image's.

Start with `grouping`, which looks at every band in a few windows, by `comparison`. `channels` reads the groups as a few
images, and `places` says where each band lies once those have been registered, which `pipeline.bands` does.
`drift` tells cloud from ground between two bands.
`components` then finds the mixtures of two images' bands that are worth matching.
"""
