"""Set `check` beside a plain OpenDSS compile, on a synthetic model of some 12,000 loads. Exits with 1 on a miss.

    python scripts/benchmark_large_model.py [--transformers 345] [--method refined] [--repeats 2] [--keep DIR]

The model is shaped like a Brazilian utility's: a 13.8 kV feeder, hundreds of transformers, four-wire LV lines with
earthed neutrals, a service line to each home, and two loads in each. Every figure is the CPU time of a whole process
and its children, start-up included.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from speed.figure import HEADER, Figure

_POLES, _HOMES_AT_A_POLE, _SPANS_TO_A_TRANSFORMER = 9, 2, 6
_HOME_KW = 0.25
_PLAIN = "import opendssdirect as dss; dss.Text.Command('Compile usual.dss'); assert dss.Solution.Converged()"


def model(transformers: int, home_kw: float) -> Iterator[str]:
    rng = random.Random(1)
    yield "Clear"
    yield "New Circuit.Synthetic bus1=mv0 basekv=13.8 pu=1.03 r1=0 x1=0.0001"
    yield "New LineCode.mv nphases=3 basefreq=60 r1=0.3 x1=0.35 units=km normamps=350"
    yield "New LineCode.lv nphases=4 basefreq=60 r1=0.6 x1=0.12 units=km normamps=180"
    yield "New LineCode.service nphases=2 basefreq=60 r1=2.2 x1=0.12 units=km normamps=60"
    yield f"New LoadShape.home npts=24 interval=1 mult=({' '.join(f'{rng.uniform(0.3, 1):.3f}' for _ in range(24))})"
    for span in range(1, transformers * _SPANS_TO_A_TRANSFORMER + 1):
        above = span - 1 if rng.random() < 0.93 else rng.randrange(span)
        yield f"New Line.mv{span} phases=3 bus1=mv{above}.1.2.3 bus2=mv{span}.1.2.3 linecode=mv length=0.04 units=km"
    for number in range(transformers):
        yield from _lv_network(f"t{number}", f"mv{(number + 1) * _SPANS_TO_A_TRANSFORMER}", home_kw, rng)
    yield from ("Set VoltageBases=[13.8 0.22]", "CalcVoltageBases", "Solve")


def _lv_network(name: str, supply: str, home_kw: float, rng: random.Random) -> Iterator[str]:
    yield (
        f"New Transformer.{name} phases=3 windings=2 buses=[{supply}.1.2.3 {name}p0.1.2.3.4] conns=[delta wye] "
        "kvs=[13.8 0.22] kvas=[45 45] xhl=3.5 %loadloss=1.7 %noloadloss=0.4"
    )
    yield f"New Reactor.{name} phases=1 bus1={name}p0.4 r=15 x=0 basefreq=60"
    for pole in range(1, _POLES + 1):
        bus, above = f"{name}p{pole}", f"{name}p{max(pole - 2, 0)}"
        yield f"New Line.{bus} phases=4 bus1={above}.1.2.3.4 bus2={bus}.1.2.3.4 linecode=lv length=0.03 units=km"
        for home in (f"{bus}h{k}" for k in range(_HOMES_AT_A_POLE)):
            nodes = f"{rng.randint(1, 3)}.4"
            ends = f"bus1={bus}.{nodes} bus2={home}.{nodes}"
            yield f"New Line.{home} phases=2 {ends} linecode=service length=0.02 units=km"
            power = f"kv=0.127 kw={home_kw * rng.uniform(0.2, 0.8):.4f} pf=0.92 vminpu=0.92 vmaxpu=1.5 daily=home"
            for law in (2, 3):
                yield f"New Load.{home}m{law} bus1={home}.{nodes} phases=1 conn=wye model={law} {power}"


def write_case(folder: Path, transformers: int) -> None:
    usual_kw = transformers * _POLES * _HOMES_AT_A_POLE * _HOME_KW
    for name, factor in (("usual", 1), ("collapse", 40)):
        (folder / f"{name}.dss").write_text("\n".join(model(transformers, _HOME_KW * factor)) + "\n", encoding="ascii")
        powers_kw = [usual_kw * factor * share for share in (0.7, 0.8, 0.9, 1.0)]
        rows = [f"2024-05-06 {hour:02}:00,{kw:.1f},{0.4 * kw:.1f}" for hour, kw in enumerate(powers_kw)]
        (folder / f"{name}.csv").write_text("\n".join(["time,p_kw,q_kvar", *rows]) + "\n", encoding="ascii")


def cpu_s(arguments: Sequence[str], folder: Path, repeats: int, status: int = 0) -> float:
    times = []
    for _ in range(repeats):
        before = os.times()
        done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode != status:
            sys.exit(f"{' '.join(arguments)} gave exit status {done.returncode}:\n{done.stderr}")
        after = os.times()
        times.append(after.children_user + after.children_system - before.children_user - before.children_system)
    return min(times)


def figures(folder: Path, method: str, repeats: int) -> Iterator[Figure]:
    def ours(command: str, head: str, *more: str, status: int = 0) -> float:
        case = [f"{head}.dss", "--head", f"{head}.csv", "--head-at", "source", "--method", method]
        return cpu_s(["-m", "dssrecon", command, *case, *more], folder, repeats, status)

    yield Figure("check / a plain compile", ours("check", "usual"), cpu_s(["-c", _PLAIN], folder, repeats), most=5)
    output = ("--out", "out", "--force", "--no-report")
    failing_s = ours("run", "collapse", *output, status=1)
    yield Figure("Four snapshots past collapse / four usual ones", failing_s, ours("run", "usual", *output), most=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--transformers", type=int, default=345, help="Each has 36 loads.")
    parser.add_argument("--method", default="refined")
    parser.add_argument("--repeats", type=int, default=2, help="The best time counts.")
    parser.add_argument("--keep", type=Path, help="Only write the case, into this folder.")
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
        write_case(options.keep, options.transformers)
        return
    print(HEADER)
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        write_case(Path(scratch), options.transformers)
        for figure in figures(Path(scratch), options.method, options.repeats):
            print(figure, flush=True)
            met &= figure.met
    sys.exit(not met)


if __name__ == "__main__":
    main()
