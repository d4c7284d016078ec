"""What a sensor does to an image, undone or evened out for matching: an `Image` in, an `Image` out.

`stripes` removes the pattern of a push-broom sensor's detectors. `sampling` finds an image's true resolution, and
`resolution` brings two images to one pixel size and blur. `contrast` tells ground from bare noise.
Relief displacement is a part of the mapping, and so lies in `geometry`.
"""
