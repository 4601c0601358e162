"""Bands and draws, from errors that the readings would not have shown.

Take any error e from the prior, and take off what the estimator would make of it: e - K (H e + noise). What is left
has the posterior's covariance. A few such probes, the same in every snapshot, follow how a variance moves in time.
Many more, in a few snapshots, set its level.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.measurement import Reading
from dssrecon.core.problem import Problem
from dssrecon.core.watch import of_points
from dssrecon.methods.base import BAND_SIGMAS, Doubt
from dssrecon.methods.refined.currents import Currents, both_parts, sizes
from dssrecon.methods.refined.draws import DRAWS, Draws
from dssrecon.methods.refined.fit import Fit
from dssrecon.methods.refined.posterior import Posterior
from dssrecon.methods.refined.record_errors import RecordErrors, drawn_turns, mixed_band_volt
from dssrecon.methods.refined.sensitivity import Jacobian, Sensitivities, times
from dssrecon.methods.refined.smart_meters import told_share
from dssrecon.methods.refined.state import SOURCE
from dssrecon.methods.refined.step_errors import with_step_errors

_PROBES = 16
_REFERENCE_SNAPSHOTS, _REFERENCE_PROBES = 8, 96
# Sound meters may be this far off together by chance.
_CHANCE_SIGMAS = 3.0
_CURRENT_SIGMAS = (-BAND_SIGMAS, BAND_SIGMAS)
_LIKE_CORRELATION, _LIKENESS_PROBES, _LIKENESS_CHUNK = 0.97, 16, 256
_CHUNK_VALUES = 400_000


class Errors:
    """Samples of the error of the state, as snapshots x samples x state, in single precision.

    In memory, the state comes first. Sparse products and the network's tiles then take them as they lie.
    """

    def __init__(self, fit: Fit) -> None:
        model = fit.estimator.model
        readings, self._positions = model.readings, fit.positions
        self.sizes = (model.meters.causes.shape[0], 6, len(readings))
        self._to_state = sparse.csr_array(model.meters.causes.T, dtype=np.float32)
        self._slow = readings.is_voltage & (readings.span > 1)
        self._told = float(told_share(readings.span[self._slow]).min(initial=1.0))
        learned = fit.offsets if readings.is_voltage.any() else None
        gains, source_pu = learned.probes() if learned else (np.zeros((1, len(readings))), np.zeros((1, 3)))
        lasting = np.hstack([gains * readings.of("base_volt"), source_pu])
        self._lasting = np.vstack([lasting, -lasting]).astype(np.float32)

    def of(self, block: Posterior, causes: Any, common: Any, noise: Any) -> Any:
        """From samples of unit variance, for each of `sizes`."""
        model, moments = block.model, block.moments
        scaled = np.multiply(
            causes.transpose(2, 0, 1), np.sqrt(moments.variance.T, dtype=np.float32)[..., None], order="C"
        )
        errors = self._to_state @ scaled.reshape(len(scaled), -1)
        errors = errors.reshape(len(errors), *scaled.shape[1:]).transpose(1, 2, 0)
        room = np.empty_like(errors)
        errors += np.matmul(common, moments.common.astype(np.float32), out=room)
        read = noise * np.sqrt(block.noise, dtype=np.float32)[:, None]
        count = errors.shape[1]
        lasting = self._lasting[np.arange(count) % len(self._lasting)]
        read += lasting[:, :-3]
        errors[:, :, SOURCE] += lasting[:, -3:]
        seen = model.h.jacobian(errors)
        if self._slow.any():
            # A mean over several snapshots misses a share of each one's load, and so misses that share of the samples.
            blind = np.arange(count) % _PROBES >= self._told * _PROBES
            source = errors[:, blind] * (np.arange(errors.shape[2]) >= errors.shape[2] - 3)
            seen[np.ix_(np.arange(len(seen)), blind, self._slow)] = model.h.jacobian(source)[:, :, self._slow]
        errors -= block.correction(seen + read, room)
        return with_step_errors(self._positions, block, errors) if self._positions else errors


class Spreads:
    """Standard deviations of anything that is linear in the state."""

    def __init__(self, fit: Fit, errors: Errors) -> None:
        self._errors, random = errors, np.random.default_rng(0)

        def signs(*shape: int) -> list[Any]:
            return [random.choice(np.array([-1, 1], np.float32), (*shape, size)) for size in errors.sizes]

        self._signs = signs(1, _PROBES)
        rows = fit.sample[np.linspace(0, len(fit.sample) - 1, _REFERENCE_SNAPSHOTS).round().astype(int)]
        reference = fit.estimator.block(rows)
        self._few, self._many = self.probes(reference), errors.of(reference, *signs(len(rows), _REFERENCE_PROBES))

    def probes(self, block: Posterior) -> Any:
        return self._errors.of(block, *self._signs)

    def variance_of(self, jacobian: Jacobian, exact: Ints | None = None) -> Callable[[Any], Floats]:
        """A function from `probes` to the outputs' variances, by snapshot.

        Given `exact`, any other output whose error is much like one's that is followed moves in time as that does.
        """
        level, stand_in = _mean_squares(jacobian, self._many).mean(axis=0), np.arange(jacobian.count)
        if exact is not None:
            followed, stand_in = _stand_ins(
                jacobian(self._many[:, :_LIKENESS_PROBES]).reshape(-1, jacobian.count).T, exact
            )
            jacobian = jacobian.only(followed)
        level /= np.maximum(_mean_squares(jacobian, self._few).mean(axis=0), 1e-30)[stand_in]
        return lambda probes: _mean_squares(jacobian, probes).take(stand_in, axis=1) * level


def _mean_squares(jacobian: Jacobian, probes: Any) -> Any:
    size = max(_CHUNK_VALUES // (probes.shape[1] * max(jacobian.count, 1)), 1)
    changes = (jacobian(probes[start : start + size]) for start in range(0, max(len(probes), 1), size))
    return np.concatenate([np.einsum("tkp,tkp->tp", one, one) for one in changes]) / float(probes.shape[1])


def _stand_ins(errors: Any, exact: Ints) -> tuple[Ints, Ints]:
    """From outputs x samples: those to follow, and for each output the place among them of the one most like it."""
    errors = errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-30)
    followed, stand_in = exact.tolist(), np.zeros(len(errors), int)
    for start in range(0, len(errors), _LIKENESS_CHUNK):
        likeness = errors[start : start + _LIKENESS_CHUNK] @ errors[followed].T
        best, own = likeness.max(axis=1), stand_in[start : start + _LIKENESS_CHUNK]
        own[:] = likeness.argmax(axis=1)
        while best[worst := best.argmin()] < _LIKE_CORRELATION:
            likeness = errors[start : start + _LIKENESS_CHUNK] @ errors[start + worst]
            likeness[worst] = 1
            own[likeness > best], best = len(followed), np.maximum(best, likeness)
            followed.append(start + worst)
    stand_in[exact] = np.arange(len(exact))
    return np.array(followed), stand_in


def unexplained_share(fit: Fit, problem: Problem, without: Collection[Reading] = ()) -> Floats:
    """By point, the mean square of what the records leave unexplained in the meters behind the same transformer.

    Where there is none, it is that of all the meters behind other transformers.
    """
    zone = fit.tree.transformer
    misfits: dict[str | None, list[tuple[float, float]]] = {}
    for reading, misfit in fit.blame.misfits.items():
        if reading not in without:
            misfits.setdefault(zone.get(reading.bus), []).append(misfit)
    means = {}
    for name, own in misfits.items():
        square, due = np.mean(own, axis=0)
        means[name] = max(square - due * (1 + _CHANCE_SIGMAS * (2 / len(own)) ** 0.5), 0.0)
    others = [mean for name, mean in means.items() if name]
    default = float(np.mean(others)) if others else 0.0
    return np.array(
        [means.get(zone[bus], default if zone[bus] else 0.0) if bus in zone else 0.0 for bus, _ in problem.points]
    )


class Uncertainty:
    def __init__(self, fit: Fit, changed: tuple[Problem, Sensitivities] | None = None) -> None:
        """The errors are those of the fit. Their effect is on its own feeder, or on a `changed` one."""
        problem, network = changed or (fit.estimator.model.problem, fit.estimator.model.network)
        self.network, watch = network, problem.watch
        self._errors, self._watch = Errors(fit), watch
        self.spreads, self._draws = Spreads(fit, self._errors), Draws(fit, self._errors.sizes)
        self._records = records = RecordErrors(fit, problem, network)
        points, unexplained = network.readout.points, unexplained_share(fit, problem)
        of_points = Jacobian(network, network.magnitudes(points))
        self._of_points = self.spreads.variance_of(of_points, np.unique(watch.across.indices))
        shares = np.array([unexplained, records.ratio_variance])
        self._wrong_points = records.variance_of(of_points, *shares * problem.base_volt**2)

        self._connections = Jacobian(network, network.magnitudes(watch.across @ points))
        ends = abs(watch.across)
        # A customer's band has its own doubt of the phase, so the meters on a wrong one do not count again.
        shares[0] = unexplained_share(fit, problem, {one.reading for one in fit.blame.set_aside})
        shares = shares @ ends.T / ends.sum(axis=1)
        self._wrong_connections = records.variance_of(self._connections, *shares * watch.nominal_volt**2)
        self._lasting = np.random.default_rng(2).standard_normal((DRAWS, len(watch.connections))).astype(np.float32)
        self._doubted = records.doubted(problem)
        self._turns = drawn_turns(self._doubted.spurs, self._doubted.chances, DRAWS)

        # Either rotation may be the positive one: phases are sometimes crossed on the way.
        one, other = (np.abs(rows @ points @ network.node_volt) for rows in (watch.positive, watch.negative))
        crossed = sparse.diags_array(1.0 * (other > one))
        self._negative = sparse.diags_array(100 / np.maximum(one, other)) @ (
            watch.negative + crossed @ (watch.positive - watch.negative)
        )
        self._unbalance = Jacobian(
            network, sparse.vstack([self._negative, -1j * self._negative], format="csr") @ points
        )

        self._currents = Currents(problem.feeder, network)
        self._wrong_currents = records.variance_of(self._currents.jacobian, currents=True)

    @cached_property
    def _of_connections(self) -> Callable[[Any], Floats]:
        return self.spreads.variance_of(self._connections)

    @cached_property
    def _of_currents(self) -> Callable[[Any], Floats]:
        return self.spreads.variance_of(self._currents.jacobian)

    def band_volt(self, probes: Any, flow: Any = 1.0) -> Floats:
        """`flow` is by snapshot, as `RecordErrors` measures it."""
        return BAND_SIGMAS * np.sqrt(self._of_points(probes) + self._wrong_points(flow))

    def _connection_band_volt(self, probes: Any, shift_volt: Floats, flow: Floats) -> Floats:
        doubted, sd_volt = self._doubted, np.sqrt(self._of_connections(probes) + self._wrong_connections(flow))
        band_volt = BAND_SIGMAS * sd_volt
        band_volt[:, doubted.rows] = mixed_band_volt(sd_volt[:, doubted.rows], shift_volt, doubted.chances)
        return band_volt

    def _drawn_volt(self, drawn_volt: Any, v_volt: Complexes, shift_volt: Floats, flow: Floats) -> Any:
        """From the errors' own effect, which it uses up."""
        wrong, rows = self._wrong_connections(flow), self._doubted.rows
        drawn_volt += self._watch.volt(v_volt).astype(np.float32)[:, None]
        if wrong.any():
            drawn_volt += np.sqrt(wrong, dtype=np.float32)[..., None, :] * self._lasting
        drawn_volt[..., rows] += shift_volt[:, np.arange(len(rows)), self._turns]
        return drawn_volt

    def drawn_errors(self, block: Posterior, rows: Ints, states: Floats) -> Any:
        """Snapshots x draws x state: what a plausible truth has over the estimate."""
        return self._errors.of(block, *self._draws.causes(block, rows, states))

    def doubt(self, block: Posterior, rows: Ints, states: Floats, v_volt: Complexes, i_amp: Floats, ok: Bools) -> Doubt:
        probes, errors, currents = self.spreads.probes(block), self.drawn_errors(block, rows, states), self._currents
        kept = slice(None) if ok.all() else ok
        flow = self._records.flow(states)
        shift_volt = self._doubted.shift_volt(v_volt)
        if self._doubted is self._watch.doubted:  # then the estimate is their mean
            shift_volt -= (shift_volt * self._doubted.chances).sum(axis=2, keepdims=True)
        at_cuts = None if self.network.is_small else self.network.at_cuts(errors)
        drawn_volt = self._drawn_volt(self._connections(errors, at_cuts), v_volt, shift_volt, flow)
        negative = of_points(self._negative, v_volt).astype(np.complex64)
        drawn_unbalance = sizes(self._unbalance(errors, at_cuts), np.hstack([negative.real, negative.imag]))

        parts, wrong = currents.parts(states), self._wrong_currents(flow)
        each_amp = np.sqrt(both_parts(parts**2))
        # The linear currents only say how far the solved ones may move.
        linear_amp = currents.largest(each_amp)

        def current_band() -> Floats:
            sd_amp = np.sqrt(both_parts(self._of_currents(probes) + wrong))
            moves_amp = np.array([currents.largest(each_amp + z * sd_amp) - linear_amp for z in _CURRENT_SIGMAS])
            return np.asarray(np.maximum(i_amp[kept] + moves_amp[:, kept].take(currents.group, axis=2), 0))

        solved_amp = i_amp[:, currents.firsts][kept]
        peak_amp = currents.drawn_peaks(
            parts[ok], currents.jacobian(errors, at_cuts)[kept], solved_amp - linear_amp[ok]
        )
        if wrong.any():
            wrong_amp = currents.largest(np.sqrt(both_parts(self._wrong_currents(flow[ok].max(initial=0.0)))))
            peak_amp = np.maximum(peak_amp + self._lasting[:, :1] * wrong_amp, 0)
        peak_amp = (peak_amp - solved_amp.max(axis=0, initial=0.0))[:, currents.group]
        return Doubt(
            band_volt=self.band_volt(probes, flow)[kept],
            connection_band=lambda: self._connection_band_volt(probes, shift_volt, flow)[kept],
            current_band=current_band,
            drawn_volt=drawn_volt[kept].swapaxes(0, 1),
            drawn_unbalance_percent=drawn_unbalance[kept].swapaxes(0, 1),
            drawn_peak_amp=peak_amp + i_amp[kept].max(axis=0, initial=0.0),
            drawn_error_kva=lambda: self._port_kva(errors[ok]).swapaxes(0, 1),
        )

    def _port_kva(self, errors: Any) -> Any:
        layout = self.network.layout
        to_ports = layout.to_ports.astype(errors.dtype)
        return times(errors[..., layout.p], to_ports) + 1j * times(errors[..., layout.q], to_ports)
