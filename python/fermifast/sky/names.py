"""Names of sources: made from a position, and compared."""

import re

import numpy as np
from numpy.typing import NDArray

from .frames import Floats


def source_names(ra: Floats, dec: Floats) -> NDArray[np.str_]:
    """Names such as ``FF J1104.4+3812``, truncated as the IAU asks. Repeats get ``b``, ``c``, and so on."""
    # The nudge keeps a round position such as 38.2° from falling a step short.
    tenths = np.floor(np.asarray(ra) * 40 + 1e-9).astype(int) % 14400
    minutes = np.floor(np.abs(dec) * 60 + 1e-9).astype(int)
    seen: dict[str, int] = {}
    names = []
    for time, arc, south in zip(tenths.tolist(), minutes.tolist(), (dec < 0).tolist(), strict=True):
        name = (
            f"FF J{time // 600:02}{time % 600 / 10:04.1f}{'-' if south else '+'}{arc // 60:02}{arc % 60:02}"
        )
        repeat = seen[name] = seen.get(name, -1) + 1
        names.append(
            name + ("" if not repeat else chr(ord("a") + repeat) if repeat < 26 else f"_{repeat + 1}")
        )
    return np.array(names, dtype=str)


def name_key(name: str) -> str:
    """What the spellings of one name have in common: no case, spaces or underscores, and Mrk for Mkn."""
    bare = "".join(name.casefold().split()).replace("_", "").replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"^(mkn|markarian)(?=\d)", "mrk", bare)
