"""Find sensors whose clock is not the head's. Their readings would be explained by load that was never there."""

from collections.abc import Sequence

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.core.readings import Channel, Head

_MOST_LAG_S = 14 * 3600
_LEAST_SIGMAS = 6.0
# A sample at an interval's edge fits both its neighbours, so another lag must fit far better than none.
_LEAST_RATIO = 2.0


def on_the_heads_clock(head: Head, channels: list[Channel]) -> tuple[list[Channel], list[str]]:
    """The channels, or none of them and a warning."""
    if not (lag := _lag(head, channels)):
        return channels, []
    minutes = abs(lag) * head.timeline.step_s / 60
    return [], [
        f"The sensors are all set aside: their stamps are {minutes:g} minutes {'later' if lag > 0 else 'earlier'} than "
        "the head's for the same swings. Say which table stamps the end of its intervals (--stamps sensors=end), or "
        "keeps another clock (--sensors-units time=UTC)."
    ]


def _lag(head: Head, channels: Sequence[Channel]) -> int:
    """In snapshots. A voltage moves with the head's voltage, and against its power."""
    volts = [channel for channel in channels if channel.quantity == "vm_volt"]
    count = len(head.p_kw)
    reach = min(int(_MOST_LAG_S / head.timeline.step_s), count // 3)
    if not volts or not reach:
        return 0
    lags = np.arange(-reach, reach + 1)
    fits = [-_sigmas(volts, head.p_kw, head.phase_p_kw)[lags], _sigmas(volts, head.vm_volt, head.phase_vm_volt)[lags]]
    sigmas = max(fits, key=np.max)
    lag = int(lags[sigmas.argmax()])
    # Daily cycles agree over hours on end, but the same swings only at one lag.
    far = np.abs(lags - lag) > max(3600 / head.timeline.step_s, *(channel.span for channel in volts))
    rival = max(sigmas[far].max(initial=0.0), *(fit[reach] for fit in fits))
    return lag if sigmas.max() > max(_LEAST_SIGMAS, _LEAST_RATIO * rival) else 0


def _sigmas(volts: Sequence[Channel], total: Floats | None, by_phase: Floats | None) -> Floats:
    """How far the swings agree beyond chance, by lag. Negative lags count from the end."""
    size = 2 * len(volts[0].values)
    products, variance = np.zeros(size), 0.0
    for phase in {channel.phase for channel in volts}:
        reference = by_phase[:, phase - 1] if phase and by_phase is not None else total
        if reference is None:
            continue
        ours = np.sum([_swings(channel.values) for channel in volts if channel.phase == phase], axis=0)
        theirs = _swings(reference)
        products += np.fft.irfft(np.fft.rfft(ours, size) * np.fft.rfft(theirs, size).conj(), size)
        variance += float(ours @ ours * (theirs @ theirs)) / max(int(np.count_nonzero(theirs)), 1)
    return np.asarray(products / max(variance, 1.0) ** 0.5)


def _swings(values: Floats) -> Floats:
    """Only the direction of each step, so that no spike outweighs the rest."""
    return np.asarray(np.sign(np.nan_to_num(np.diff(values))))
