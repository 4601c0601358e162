"""Why a week fails, or may: high, low or unbalance, with the figure and the limit. A text for each row."""

from collections.abc import Sequence

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.standards import CLEAR, Limits
from dssrecon.results.chance import band_of, fail_probability
from dssrecon.results.judge import Judgement


def reasons(found: Judgement, nominal_volt: Floats, limits: Limits) -> list[str]:
    """Of the estimate."""
    texts: list[list[str]] = [[] for _ in nominal_volt]
    floor_margin = found.min_volt.ravel() - limits.lowest * nominal_volt
    for word, margin in ((word, margin.ravel()) for word, margin in found.margins.items()):
        for row in np.flatnonzero(margin < 0):
            at_floor = word == "low" and floor_margin[row] < 0
            own = [(floor_margin if at_floor else margin)[row]]
            texts[row].append(_reason(word, own, at_floor, nominal_volt[row], limits))
    return ["; ".join(some) for some in texts]


def likely_reasons(drawn: Judgement, wanted: Bools, nominal_volt: Floats, limits: Limits) -> list[str]:
    """Of the draws: the likeliest first, each with the 90 % band of its figure."""
    margins = {word: margin.reshape(len(margin), -1)[:, wanted] for word, margin in drawn.margins.items()}
    chances = {word: fail_probability([margin]) for word, margin in margins.items()}
    bands = {word: band_of(margin) for word, margin in margins.items()}
    floor_band = band_of(
        drawn.min_volt.reshape(len(drawn.min_volt), -1)[:, wanted] - limits.lowest * nominal_volt[wanted]
    )
    texts = [""] * len(wanted)
    for place, row in enumerate(np.flatnonzero(wanted)):
        ranked = sorted(((chance[place], word) for word, chance in chances.items()), reverse=True)
        some = []
        for word in [word for chance, word in ranked if chance >= CLEAR] or [ranked[0][1]]:
            # The low margin is the lesser of two, and is the floor's if it is no less than that.
            at_floor = word == "low" and floor_band[1, place] <= bands[word][1, place] + 0.05
            band = (floor_band if at_floor else bands[word])[::2, place]
            some.append(_reason(word, band.tolist(), at_floor, nominal_volt[row], limits))
        texts[row] = "; ".join(some)
    return texts


def _reason(word: str, margins: Sequence[float], at_floor: bool, nominal_volt: float, limits: Limits) -> str:
    limit, sign, unit, share = {
        "high": (limits.high * nominal_volt, -1, "V", limits.high_share),
        "low": ((limits.lowest if at_floor else limits.low) * nominal_volt, 1, "V", 1 if at_floor else limits.share),
        "unbalance": (limits.unbalance_percent or 0, -1, "%", limits.share),
    }[word]
    digits = 1 if unit == "V" else 2
    # As many decimals as it takes to tell a figure from its limit.
    while len(margins) == 1 and abs(margins[0]) < 10**-digits and digits < 6:
        digits += 1
    figure = " to ".join(f"{one:.{digits}f}" for one in sorted(limit + sign * margin for margin in margins))
    when = "" if share == 1 else f" for {100 * (1 - share):.0f} % of the time"
    return f"{word}: {figure} {unit}{when}, limit {round(limit, digits):g} {unit}"
