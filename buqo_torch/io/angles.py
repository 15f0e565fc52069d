"""Angles as people write them."""

import math
import re

DEGREES = {
    spelling: size
    for size, spellings in {
        180 / math.pi: "rad r",
        1.0: "deg degree degrees d °",
        1 / 60: "arcmin amin arcminute arcminutes ' ′",
        1 / 3600: "arcsec asec as arcsecond arcseconds \" '' ″",
        1e-3 / 3600: "mas masec marcsec milliarcsec milliarcsecond milliarcseconds",
        1e-6 / 3600: "uas µas μas muas microarcsec microarcsecond microarcseconds",
    }.items()
    for spelling in spellings.split()
}
"""The size of each unit."""
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\D*)")
"""A number and its unit, in lower case."""
