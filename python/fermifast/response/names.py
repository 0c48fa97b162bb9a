"""The names of the LAT's responses, and which of them are alike."""

import re
from dataclasses import dataclass

# The release that each Pass's public photons go with.
CURRENT_VERSION = {"P8R3": 3, "P8R2": 6, "P7REP": 15, "P7V6": 6, "P6": 11}
# Places on a line: releases of one Pass are close, and different Passes far apart.
_PASS_PLACE = {"P8R3": 8.1, "P8R2": 8.0, "P7REP": 7.1, "P7V6": 7.0, "P6": 6.0}
# From the loosest cuts to the tightest.
_CLASS_PLACE = {
    "TRANSIENT100S": 0.0,
    "TRANSIENT100E": 0.1,
    "TRANSIENT100": 0.3,
    "TRANSIENT015S": 0.9,
    "TRANSIENT020E": 1.0,
    "TRANSIENT020": 1.2,
    "TRANSIENT": 1.3,
    "TRANSIENT010E": 1.5,
    "TRANSIENT010": 1.6,
    "SOURCE": 3.0,
    "DIFFUSE": 3.1,
    "SOURCEVETO": 3.3,
    "CLEAN": 3.5,
    "DATACLEAN": 3.6,
    "ULTRACLEAN": 4.1,
    "ULTRACLEANVETO": 4.6,
}
# A survey's exposure for index 2.2 from 0.1, 1 and 10 GeV, over that of P8R3 SOURCE, from the CALDB.
_EXPOSURE = {
    (8, "TRANSIENT100S"): (1.64, 1.06, 0.95),
    (8, "TRANSIENT100E"): (1.94, 1.11, 1.07),
    (8, "TRANSIENT100"): (1.79, 1.09, 1.06),
    (8, "TRANSIENT015S"): (1.20, 0.85, 0.76),
    (8, "TRANSIENT020E"): (1.61, 1.09, 1.04),
    (8, "TRANSIENT020"): (1.50, 1.07, 1.03),
    (8, "TRANSIENT010E"): (1.36, 1.06, 1.03),
    (8, "TRANSIENT010"): (1.28, 1.05, 1.02),
    (8, "SOURCE"): (1.0, 1.0, 1.0),
    (8, "SOURCEVETO"): (0.98, 0.96, 0.94),
    (8, "CLEAN"): (1.0, 0.99, 0.94),
    (8, "ULTRACLEAN"): (0.77, 0.90, 0.87),
    (8, "ULTRACLEANVETO"): (0.64, 0.77, 0.78),
    (7, "TRANSIENT"): (1.29, 0.99, 1.0),
    (7, "SOURCE"): (0.72, 0.79, 0.82),
    (7, "CLEAN"): (0.61, 0.69, 0.72),
    (7, "ULTRACLEAN"): (0.53, 0.66, 0.72),
}
# The most that it differs between releases of Passes 7 and 8, and between those of Pass 8 for one PSF type.
_RELEASE_ERROR, _PSF_TYPE_ERROR = {7: 0.04, 8: 0.01}, 0.08
_PATTERNS = (
    re.compile(r"(?P<release>P8R[23]|P7REP)_(?P<kind>[A-Z0-9]+)(_V(?P<version>\d{1,4}))?"),
    re.compile(r"(?P<release>P7)(?P<kind>[A-Z]+)(_V(?P<version>\d{1,4}))?"),
    re.compile(r"(?P<release>P6)_V(?P<version>\d{1,4})_(?P<kind>[A-Z]+)"),
)


@dataclass(frozen=True)
class ResponseName:
    """A Pass as `Selection` spells it, an event class and a version."""

    pass_version: str
    event_class: str
    version: int

    def __str__(self) -> str:
        if self.pass_version == "P6":
            return f"P6_V{self.version}_{self.event_class}"
        prefix = "P7" if self.pass_version == "P7V6" else f"{self.pass_version}_"
        return f"{prefix}{self.event_class}_V{self.version}"

    @property
    def generation(self) -> int:
        """6, 7 or 8."""
        return round(_PASS_PLACE[self.pass_version])

    def distance(self, other: "ResponseName") -> tuple[int, float, float]:
        """How unlike two responses are, version aside. It sorts by Pass, then class, then reprocessing."""
        here, there = (_CLASS_PLACE.get(one.event_class, _CLASS_PLACE["SOURCE"]) for one in (self, other))
        reprocessing = abs(_PASS_PLACE[self.pass_version] - _PASS_PLACE[other.pass_version])
        return abs(self.generation - other.generation), abs(here - there), reprocessing

    def flux_error(self, used: "ResponseName", by_psf_type: bool = False) -> float | None:
        """The fraction by which a flux is wrong if this response's photons get `used`; None if unknown."""
        own, other = (_EXPOSURE.get((one.generation, one.event_class)) for one in (self, used))
        if own is None or other is None:
            return None
        error = max(abs(here / there - 1) for here, there in zip(own, other, strict=True))
        if (self.pass_version, self.version) == (used.pass_version, used.version):
            return error
        return error + (
            _PSF_TYPE_ERROR if by_psf_type else _RELEASE_ERROR[min(self.generation, used.generation)]
        )


def parse_name(text: str) -> ResponseName | None:
    """The parts of a name such as ``P8R3_SOURCE_V3``; None if it is not a LAT response."""
    for pattern in _PATTERNS:
        match = pattern.fullmatch(text.strip().upper())
        if match and match["kind"] in _CLASS_PLACE:
            release = "P7V6" if match["release"] == "P7" else match["release"]
            return ResponseName(release, match["kind"], int(match["version"] or CURRENT_VERSION[release]))
    return None
