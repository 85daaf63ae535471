"""Between Bilby's equatorial coordinates and lisabeta's ecliptic ones."""

import math

OBLIQUITY = math.radians(23.4392911)


def to_ecliptic(ra: float, dec: float, tilt: float = OBLIQUITY) -> tuple[float, float]:
    """The ecliptic longitude and latitude. The opposite `tilt` goes the other way."""
    x = math.cos(dec) * math.cos(ra)
    y = math.cos(dec) * math.sin(ra)
    z = math.sin(dec)
    cosine = math.cos(tilt)
    sine = math.sin(tilt)
    y, z = cosine * y + sine * z, cosine * z - sine * y
    return math.atan2(y, x), math.atan2(z, math.hypot(x, y))
