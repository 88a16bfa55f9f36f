"""The units of times, rates and angles, as files spell them."""

import math
import re

from torchpol.recordings.contents import Contents

TIME_NAME = re.compile(r"time|elapsed|^(t|x-axis)(?![a-z]|\d\d)", re.IGNORECASE)
TIME_WORDS = re.compile(r"time|stamps?|elapsed|rel(ative)?|abs(olute)?|axis|vec(tor)?|values?|base")
FRACTIONS = {
    "": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9,
    "nano": 1e-9, "p": 1e-12, "pico": 1e-12, "f": 1e-15, "femto": 1e-15,
}  # fmt: skip
LONG_TIMES = {r"min(ute)?s?": 60.0, r"h|hrs?|hours?": 3600.0, r"days?": 86400.0}
MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
RATE = re.compile(r"([kmgt]?)(hz|(s|sa|samples?|sym(bols)?) ?(/|p|per) ?s(ec)?|sa|bd|baud)|(g)s")
BRACKETED = re.compile(r"[\[(]([^\])]*)[\])]")


def words(name: str) -> list[str]:
    """Of `rxPol_X1`: rx, pol, x and 1."""
    found = re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![^\W\d_A-Z])|\d+", name)
    return [word.lower() for word in found]


def seconds_per(unit: str) -> float | None:
    unit = unit.strip(" .").lower()
    match = re.fullmatch(r"(.*?)[ -]?(s|secs?|seconds?)", unit)
    if match and match[1] in FRACTIONS:
        return FRACTIONS[match[1]]
    return next((s for name, s in LONG_TIMES.items() if re.fullmatch(name, unit)), None)


def hertz_per(unit: str) -> float | None:
    match = RATE.fullmatch(unit.strip().lower())
    return MULTIPLES[match[1] or match[7] or ""] if match else None


def radians_per(unit: str) -> float | None:
    if re.search(r"°|º|deg", unit.lower()):
        return math.pi / 180
    return {"rad": 1.0, "radian": 1.0, "mrad": 1e-3}.get(unit.lower().rstrip("s"))


def stated_unit(contents: Contents, name: str) -> str:
    """From a row of units, an attribute or brackets in the name; empty if there is none."""
    attributes = {key.lower(): values for key, values in contents.settings.items()}
    for key in (f"{name}{joint}unit{end}".lower() for joint in "._ " for end in ("", "s")):
        if key in attributes:
            return attributes[key][0]
    bracketed = BRACKETED.search(name)
    return contents.units.get(name) or (bracketed[1].strip() if bracketed else "")


def _leaf(name: str) -> str:
    """Without its group, its unit, and the number that tells it from a namesake."""
    return re.sub(r"(\.\d*)+$", "", BRACKETED.sub("", name).strip()).rpartition(".")[2]


def time_unit(contents: Contents, name: str) -> str:
    """Also from the rest of a name such as `time_us`, whether or not that is a known unit."""
    if unit := stated_unit(contents, name):
        return unit
    for key, values in contents.settings.items():
        if re.fullmatch(r"(time|x|horizontal)units?", "".join(words(key.rpartition(".")[2]))):
            return values[0]
    rest = words(TIME_WORDS.sub(" ", " ".join(words(_leaf(name)))))
    return " ".join(each for each in rest if not re.fullmatch(r"t|x|in|rx|ch|sample|\d+", each))


def is_time(contents: Contents, name: str) -> bool:
    is_a_unit = len(_leaf(name)) > 1 and seconds_per(_leaf(name))
    unit = stated_unit(contents, name)
    return bool(TIME_NAME.search(_leaf(name)) or is_a_unit or seconds_per(unit))
