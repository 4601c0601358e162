"""Values that EPRI's OpenDSS takes, in the form in which the bundled engine takes them too."""

from functools import lru_cache

from dssrecon.backends.opendss.text.syntax import Parameter, items, quote
from dssrecon.errors import InputError

# By property, the class of the object that it names. A snapshot solves the same without any of these.
OPTIONAL_OBJECTS = {
    **dict.fromkeys(("daily", "yearly", "duty", "cvrcurve"), "loadshape"),
    **dict.fromkeys(("tdaily", "tyearly", "tduty"), "tshape"),
    "growth": "growthshape",
    "spectrum": "spectrum",
    **dict.fromkeys(("fusecurve", "phasefast", "phasedelayed", "groundfast", "grounddelayed"), "tcc_curve"),
    **dict.fromkeys(("phasecurve", "groundcurve", "overvoltcurve", "undervoltcurve"), "tcc_curve"),
}
_CONNECTIONS = {"y": "wye", "w": "wye", "d": "delta"}


@lru_cache(64)
def connections(value: str) -> str:
    """EPRI's engine goes by the first letter, so that Yg is wye."""
    return quote(" ".join(_CONNECTIONS.get(word[:1].lower(), word) for word in items(quote(value))))


def as_arrays(numbers: list[str], most: int) -> list[Parameter]:
    """An XYCurve's Points, on which the bundled engine crashes. `most` is its NPts, or 0."""
    count = min(len(numbers) // 2, most or len(numbers))
    if not count or (len(numbers) % 2 and count != most):
        raise InputError(f"Points must hold pairs of x and y, but it has {len(numbers)} values.")
    x, y = (quote(" ".join(numbers[first : 2 * count : 2])) for first in (0, 1))
    return [("npts", str(count)), ("xarray", x), ("yarray", y)]
