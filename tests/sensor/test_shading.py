import numpy as np
import pytest

from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.pixels import Box, centres
from fbmreg.sensor.shading import Hillshade, Sun


@pytest.mark.parametrize(("azimuth", "incidence_deg"), [(270, 30), (90, 70)])
def test_a_slope_is_as_bright_as_the_cosine_of_its_angle_to_the_sun(azimuth, incidence_deg):
    rising_east = ArrayImage(30 * np.tan(np.radians(20)) * centres(Box(0, 0, 20, 20))[0])
    shaded = Hillshade(rising_east, np.diag([30.0, -30.0]), Sun(azimuth, 40)).read(Box(5, 5, 15, 15))
    np.testing.assert_allclose(shaded, 255 * np.cos(np.radians(incidence_deg)), rtol=1e-3)
