"""Cameras: pixels and the heights of their ground in, those pixels on level ground out, and back.

Each implements `geometry.relief.Camera`. A `push_broom` moves the raw image's pixels along their rows. An `rpc` camera,
and a `frame` camera or parallel rays, are `geometry.rays.Rays` on the map-projected image. `scenes.terrain` picks the
kind where metadata gives it, and `fitting.lean` where the tie points must.
"""
