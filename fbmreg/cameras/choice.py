"""The camera of a raw image."""

from fbmreg.cameras.push_broom import PushBroom
from fbmreg.cameras.viewing import Viewing
from fbmreg.geometry.pixels import Transform
from fbmreg.geometry.relief import Camera


def camera_for(viewing: Viewing, to_lon_lat: Transform) -> Camera:
    """`to_lon_lat` gives the longitude and latitude of the raw image's pixels, for ground at height zero."""
    return PushBroom.of(viewing, to_lon_lat)
