"""Which ground is still: displacements in, the *datum* out. That is the ground which all motion is measured from.

Nothing here sees an image. Start with `choice.choose_datum`, which serves a pair and a series alike. It takes the rigid
`layers` of some points, and weighs them by their size, by the `headers`, and by whether they look like `cloud`. The
points come from a field of `displacements`, or from the trend of many `dates`. `ground` then maps what lies apart from
the datum, `stripes` fits what the satellite itself adds, and `calibration` scales the errors to the still ground.
"""
