"""Many images at once: mappings between pairs of them in, each image's mapping to the first and its error out.

The images are the dates of a series, or the bands of a cube. Start with `adjustment`. `links` says what a pair gives,
`chains` joins links into first mappings, `least_squares` corrects those, and `growth` chooses which pairs to match.
"""
