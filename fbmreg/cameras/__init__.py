"""Cameras: a raw image's pixels and the heights of their ground in, those pixels at height zero out, and back.

Each kind has a file, and implements `geometry.relief.Camera`. Start with `choice`, which picks the kind for an image.
"""
