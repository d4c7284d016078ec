"""The fine stage (§4.3 and §4.4): two images, a mapping and positions in, tie points out. It fits nothing.

Start with `matching.match`. `tiling` lays out fragments over the overlap, `noise` estimates each image's noise
(Eq. 10), and `groups` classifies each fragment's texture. `wide_search` finds single patches far from a mapping.
"""
