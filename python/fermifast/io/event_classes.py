"""The LAT's Passes, event classes and event types, and the bits that stand for them."""

import re

from ..errors import InputError

_PASS_8_BITS = {
    "TRANSIENT100E": 1,
    "TRANSIENT100": 2,
    "TRANSIENT020E": 3,
    "TRANSIENT020": 4,
    "TRANSIENT010E": 5,
    "TRANSIENT010": 6,
    "SOURCE": 7,
    "CLEAN": 8,
    "ULTRACLEAN": 9,
    "ULTRACLEANVETO": 10,
    "SOURCEVETO": 11,
    "TRANSIENT100S": 15,
    "TRANSIENT015S": 16,
}
# The numbers that gtselect's evclass takes: a mask in Pass 8, a bit's position in Pass 7, a level in Pass 6.
CLASS_NUMBERS = {
    8: {name: 1 << bit for name, bit in _PASS_8_BITS.items()},
    7: {"TRANSIENT": 0, "SOURCE": 2, "CLEAN": 3, "ULTRACLEAN": 4},
    6: {"TRANSIENT": 1, "SOURCE": 2, "DIFFUSE": 3, "DATACLEAN": 4},
}
POINT_SOURCE_CLASS = {8: "SOURCE", 7: "SOURCE", 6: "DIFFUSE"}
# The classes that directly contain each class of Pass 8. They do not form one chain.
_PASS_8_PARENTS = {
    "ULTRACLEANVETO": ("ULTRACLEAN", "SOURCEVETO"),
    "ULTRACLEAN": ("CLEAN",),
    "CLEAN": ("SOURCE",),
    "SOURCEVETO": ("SOURCE",),
    "SOURCE": ("TRANSIENT010",),
    "TRANSIENT010": ("TRANSIENT020", "TRANSIENT010E"),
    "TRANSIENT020": ("TRANSIENT100", "TRANSIENT020E"),
    "TRANSIENT100": ("TRANSIENT100E",),
    "TRANSIENT010E": ("TRANSIENT020E",),
    "TRANSIENT020E": ("TRANSIENT100E",),
    "TRANSIENT015S": ("TRANSIENT100S",),
}

TYPE_BITS = {
    "FRONT": 1,
    "BACK": 2,
    **{f"PSF{i}": 4 << i for i in range(4)},
    **{f"EDISP{i}": 64 << i for i in range(4)},
}
# Each partition splits all photons in its own way.
PARTITIONS = FRONT_BACK, PSF_TYPES, EDISP_TYPES = 3, 60, 960
ALL_TYPES = FRONT_BACK
KNOWN_TYPE_BITS = sum(PARTITIONS)


def parse_pass(text: object) -> str | None:
    """The Pass that a header's word stands for, such as P8R3 for P8_P305; None if it names none."""
    word = str(text).upper()
    if word.startswith("P8"):
        return "P8R2" if re.search(r"R2|P30[23]", word) else "P8R3"
    if word.startswith("P7"):
        return "P7REP" if re.search(r"REP|P20\d", word) else "P7V6"
    return "P6" if word.startswith("P6") else None


def generation(pass_version: str | None) -> int:
    """6, 7 or 8. Photons that do not say are taken to be current."""
    return int(pass_version[1]) if pass_version else 8


def class_name(number: int, pass_version: str | None) -> str | None:
    """The class that one of the Fermitools' numbers stands for."""
    return next(
        (name for name, one in CLASS_NUMBERS[generation(pass_version)].items() if one == number), None
    )


def widest_classes(mask: int) -> tuple[str, ...]:
    """The classes whose union a mask of Pass 8 keeps, without those that lie within another of them."""
    names = [name for name, bit in CLASS_NUMBERS[8].items() if bit & mask]
    return tuple(
        name for name in names if not any(is_within(name, other, None) for other in names if other != name)
    )


def response_class(irf: str) -> str | None:
    """The class in a response's name, such as ``P8R3_SOURCE_V3`` or ``P6_V11_DIFFUSE``."""
    match = re.fullmatch(r"(?:P8R[23]_|P7REP_|P7)([A-Z0-9]+)_V\d{1,4}|P6_V\d{1,4}_([A-Z]+)", irf)
    name = match[1] or match[2] if match else None
    return name if name in CLASS_NUMBERS[generation(parse_pass(irf))] else None


def parse_class(value: object, pass_version: str | None) -> str:
    """A class's name, from a name in any case or the Fermitools' number."""
    numbers = CLASS_NUMBERS[generation(pass_version)]
    word = str(value).strip().upper()
    word = re.sub(r"^P\d(R\d|REP)?_?|_V\d+$", "", word)
    name = class_name(int(word), pass_version) if re.fullmatch(r"[0-9]{1,10}", word) else word
    if name not in numbers:
        known = ", ".join(f"{name.lower()} ({number})" for name, number in numbers.items())
        raise InputError(f"--evclass {value}: Pass {generation(pass_version)} has the classes {known}")
    return name


def is_within(inner: str, outer: str, pass_version: str | None) -> bool:
    """Whether every photon of the class `inner` also belongs to `outer`."""
    if generation(pass_version) < 8:
        numbers = CLASS_NUMBERS[generation(pass_version)]
        return numbers[inner] >= numbers[outer]
    return inner == outer or any(
        is_within(one, outer, pass_version) for one in _PASS_8_PARENTS.get(inner, ())
    )


def partition_of(mask: int) -> int | None:
    """The one partition that holds all of a mask's types."""
    return next((whole for whole in PARTITIONS if mask and not mask & ~whole), None)


def plain_types(mask: int) -> int:
    """A mask with every way of saying "all types" turned into 3."""
    return ALL_TYPES if any(mask & whole == whole for whole in PARTITIONS) else mask


def parse_types(value: object) -> int:
    """A mask of types, from the Fermitools' number or from names such as ``psf2+psf3``."""
    words = map(str, value) if isinstance(value, list | tuple) else re.split(r"[\s,+|]+", str(value).strip())
    names = {**TYPE_BITS, "ALL": ALL_TYPES, "FB": ALL_TYPES, "PSF": PSF_TYPES, "EDISP": EDISP_TYPES}
    mask = 0
    for word in words:
        bits = int(word) if re.fullmatch(r"[0-9]{1,4}", word) else names.get(word.upper(), 0)
        if not 0 < bits <= KNOWN_TYPE_BITS:
            raise InputError(
                f"--evtype {value}: the types are front (1), back (2), psf0 to psf3 (4 to 32) and edisp0 to "
                "edisp3 (64 to 512); join them with +, or add their numbers"
            )
        mask |= bits
    if partition_of(plain_types(mask)) is None:
        raise InputError(f"--evtype {value}: choose among front and back, the PSF types or the EDISP types")
    return plain_types(mask)


def type_names(mask: int) -> str:
    """A mask in words, such as ``PSF2+PSF3``."""
    return "+".join(name for name, bit in TYPE_BITS.items() if mask & bit)
