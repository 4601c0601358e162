"""Give an augmented OpenDSS circuit one snapshot's powers, and solve it."""

from typing import Any

import numpy as np
from dss import DSSException

from dssrecon.backends.base import TOLERANCE_PU
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.engine.positions import move
from dssrecon.backends.opendss.solve.overlay import Overlay
from dssrecon.core.arrays import Complexes, Ints

# Round-off can keep a nearly floating network, such as a delta feeder, from the usual tolerance.
SECOND_TOLERANCE_PU = 1e-7
_ROUND_ITERATIONS = 12
# Any slower from round to round, and 500 iterations would not reach the tolerance.
_CLOSING_IN = 0.85


def node_volt(engine: Engine) -> Complexes:
    """A view of the engine's own vector, good until the next solve."""
    matrix = engine.YMatrix
    memory = matrix._api_util.ffi.buffer(matrix.VVector(), 16 * (engine.Circuit.NumNodes() + 1))
    return np.frombuffer(memory, np.complex128)[1:]


class Stepper:
    """It uses the API's setters, since text commands would rebuild the matrix for every snapshot."""

    def __init__(self, engine: Engine, overlay: Overlay) -> None:
        self._engine = engine
        self._setters = []
        places: dict[str, tuple[Any, int]] = {}
        for kind, family in (("load", engine.Loads), ("generator", engine.Generators)):
            places |= {f"{kind}.{name}": (family, index) for index, name in enumerate(family.AllNames(), 1)}
        for family, index in (places[element.name] for element in overlay.virtual):
            self._setters.append((family.Idx, index, family.kW, family.kvar))
        self._signs = np.array([1 if element.name.startswith("load.") else -1 for element in overlay.virtual])
        own_pu = {}
        for source in overlay.sources:
            engine.Vsources.Name(name := source.partition(".")[2])
            own_pu[name] = engine.Vsources.PU()
        # Single-phase sources on one bus keep their ratio to the first.
        self._source_ratios = {name: pu / next(iter(own_pu.values())) for name, pu in own_pu.items()}
        self._source_pu = next(iter(own_pu.values()))
        self._negative, self._negative_pu = overlay.negative, 0j
        self._steps = dict.fromkeys(overlay.controls, 0)

    def set_steps(self, steps: Ints | None) -> None:
        """With none, each control is where the model has it."""
        for k, (control, now) in enumerate(self._steps.items()):
            if (wanted := 0 if steps is None else int(steps[k])) != now:
                self._steps[control] = wanted
                for command in move(control, wanted):
                    self._engine.Text.Command(command)

    def set_source(self, source_pu: float, negative_pu: complex = 0j) -> None:
        if negative_pu != self._negative_pu:
            self._negative_pu = negative_pu
            for source in self._negative:
                self._engine.Isource.Name(source.name.partition(".")[2])
                self._engine.Isource.Amps(source.amp_per_pu * getattr(negative_pu, source.part))
        if source_pu != self._source_pu:
            self._source_pu = source_pu
            for name, ratio in self._source_ratios.items():
                self._engine.Vsources.Name(name)
                self._engine.Vsources.PU(source_pu * ratio)

    def solve(self, s_kva: Complexes, source_pu: float, negative_pu: complex = 0j, steps: Ints | None = None) -> bool:
        """From the last solution, and afresh if that fails. `s_kva` is drawn, by port."""
        if not (np.isfinite(s_kva).all() and np.isfinite(source_pu + negative_pu)):
            return False
        self.set_source(float(source_pu), complex(negative_pu))
        self.set_steps(steps)
        own_kva = s_kva * self._signs
        for (select, index, set_kw, set_kvar), p_kw, q_kvar in zip(
            self._setters, own_kva.real.tolist(), own_kva.imag.tolist(), strict=True
        ):
            select(index)
            set_kw(p_kw)  # first, because it moves kvar to keep the power factor
            set_kvar(q_kvar)
        if self._converges():
            return True
        self._restart()
        self._engine.Solution.Convergence(SECOND_TOLERANCE_PU)
        solved = self._converges()
        self._engine.Solution.Convergence(TOLERANCE_PU)
        if not solved:
            self._restart()
        return solved

    def node_volt(self) -> Complexes:
        return node_volt(self._engine)

    def _converges(self) -> bool:
        """In rounds, to give up as soon as the voltages stop closing in, as they do past collapse."""
        solution = self._engine.Solution
        most = solution.MaxIterations()
        solution.MaxIterations(_ROUND_ITERATIONS)
        before, moved_volt = None, np.inf
        try:
            for _ in range(0, most, _ROUND_ITERATIONS):
                solution.Solve()
                volt = self.node_volt()
                if solution.Converged():
                    return bool(np.isfinite(volt.sum()))
                if before is not None:
                    moved_volt, allowed_volt = np.abs(volt - before).max(), _CLOSING_IN * moved_volt
                    if not moved_volt < allowed_volt:
                        break
                before = volt.copy()
                self._engine.Text.Command("")  # any command lifts the abort flag
        except DSSException:
            pass
        finally:
            solution.MaxIterations(most)
        return False

    def _restart(self) -> None:
        """Clear what a failure leaves behind: NaN would survive into every later solve."""
        self.node_volt()[:] = 0
        # Not by Set Mode, which would also put an attached circuit's switches back to normal.
        self._engine.Text.Command("")  # any command lifts the abort flag
        self._engine.YMatrix.SolutionInitialized(False)
        self._engine.YMatrix.SystemYChanged(True)
