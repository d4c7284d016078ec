"""Dense displacement: two registered images in, how far each piece of ground has moved and its error out.

Start with `rounds`, which repeats three steps. `evidence` matches fragments of the reference, each deformed by the
field so far, and keeps what every small block of them says. `windows` fits the field to those blocks, in windows whose
size and side the data choose. `starts` proposes where to try the ground that has not matched yet. At the end `breaks`
fits steps where the field has a ridge. `measured` says which blocks count, less those that `doubts` names. `datum`
chooses the still ground, and `tie_points` gives the points that a registration is fitted to there. `stripes` fits
what the satellite itself adds to a field.
"""
