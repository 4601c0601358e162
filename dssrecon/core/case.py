"""What to run: the inputs and every option, validated once."""

from dataclasses import KW_ONLY, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from dssrecon.core.option import declared_options, option
from dssrecon.core.parameters import (
    CouplerParameters,
    DeviceOptions,
    LimitOptions,
    MeterAccuracy,
    PriorParameters,
    RecordOptions,
    TableOptions,
)
from dssrecon.core.sources import read_toml
from dssrecon.errors import Faults, InputError, did_you_mean

if TYPE_CHECKING:
    from dssrecon.core.model import Net
    from dssrecon.core.readings import Table, Tables

INPUTS = ("network", "head", "contracts", "sensors", "profiles", "irradiance")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The run."""

    method: Literal["refined", "paper"] = option("refined", "How the injections are estimated.")
    backend: str = option("auto", "The solver: auto, opendss, pandapower, batch, or one that a plugin adds.")
    balanced: bool | None = option(
        None, "Solve a balanced equivalent. By default only a pandapower net is, if nothing in the case is by phase."
    )
    head_at: str | None = option(
        None,
        'The branch that the head meter is on, such as Line.feeder2, or "source". By default the LV terminal '
        "of the transformer if there is exactly one, or else the source.",
    )
    source_pu: float | None = option(None, "The source voltage. By default the model's.", at_least=0.5, at_most=1.5)
    skip_unmatched: bool = option(False, "Skip unknown meters, and whatever is on unknown, dead or unfed buses.")
    format: Literal["parquet", "csv"] = option("parquet", "Of the large tables.")
    keep: Literal["all", "customers", "summaries"] = option(
        "all", "Write every bus and branch, only the customers' buses, or only the summaries."
    )
    crs: str | None = option(
        None, "The coordinate system of the model's buses, such as EPSG:27700, for feeder.geojson."
    )
    report: bool = option(True, "Write report.html.")


OPTION_GROUPS = (
    RunOptions,
    TableOptions,
    LimitOptions,
    DeviceOptions,
    PriorParameters,
    CouplerParameters,
    MeterAccuracy,
    RecordOptions,
)
OPTIONS = {name: declared for group in OPTION_GROUPS for name, declared in declared_options(group).items()}


@dataclass(frozen=True, eq=False)
class Case(
    RunOptions,
    TableOptions,
    LimitOptions,
    PriorParameters,
    CouplerParameters,
    MeterAccuracy,
    RecordOptions,
    DeviceOptions,
):
    """A feeder's inputs, and any option of the command line under its own name.

    The network is a path or a pandapower net. Each table is a path or a DataFrame.
    The sensors may also be a folder, or a list of any of these.
    """

    network: "str | PathLike[str] | Net"
    _: KW_ONLY
    head: "Table | None" = None
    contracts: "Table | None" = None
    sensors: "Tables | None" = None
    profiles: "Table | None" = None
    irradiance: "Table | None" = None

    @property
    def network_encoding(self) -> str | None:
        """The one given for the network, or else for all files."""
        given = {key.strip().lower(): value.strip() for key, _, value in (one.rpartition("=") for one in self.encoding)}
        return given.get("network", given.get(""))

    # Inherited equality would compare one group's options alone.
    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __post_init__(self) -> None:
        faults = Faults()
        if isinstance(self.calibration, str | PathLike):
            object.__setattr__(self, "calibration", str(Path(self.calibration).absolute()))
        for name, declared in OPTIONS.items():
            with faults.gather():
                object.__setattr__(self, name, declared.accept(getattr(self, name)))
        if not faults:
            object.__setattr__(self, "layouts", tuple(str(Path(path).absolute()) for path in self.layouts))
        if not faults and self.q_scale_min > self.q_scale_max:
            faults.append(f"--q-scale-min ({self.q_scale_min:g}) is above --q-scale-max ({self.q_scale_max:g}).")
        if (self.latitude is None) != (self.longitude is None):
            faults.append("Give both --latitude and --longitude, or neither.")
        faults.raise_if_any()

    @classmethod
    def from_file(cls, path: str | PathLike[str], **overrides: Any) -> "Case":
        """Read a case.toml. Its paths are relative to it, and `overrides` take the place of its keys."""
        path = Path(path)
        settings: dict[str, Any] = {}
        faults = Faults()
        known = (*INPUTS, *OPTIONS)
        for key, value in read_toml(path).items():
            name = key.replace("-", "_")
            if name not in known:
                faults.append(f'{path}: "{key}" is not an option.{did_you_mean(name, known)}')
            elif name in settings:
                faults.append(f'{path}: "{key}" is given twice.')
            elif name not in INPUTS:
                try:
                    settings[name] = overrides.get(name) or OPTIONS[name].accept(value)
                except InputError as error:
                    faults.append(f"{path}: {str(error).replace(OPTIONS[name].flag, key, 1)}")
            elif isinstance(value, str):
                settings[name] = path.parent / value.replace("\\", "/")
            elif name == "sensors" and isinstance(value, list) and all(isinstance(part, str) for part in value):
                settings[name] = tuple(path.parent / part.replace("\\", "/") for part in value)
            else:
                faults.append(f"{path}: {key} must be a path in quotes, not {value!r}.")
        if "layouts" in settings and "layouts" not in overrides:
            settings["layouts"] = tuple(path.parent / part.replace("\\", "/") for part in settings["layouts"])
        if "calibration" in settings:
            settings["calibration"] = path.parent / str(settings["calibration"]).replace("\\", "/")
        settings |= overrides
        if "network" not in settings and not faults:
            faults.append(f'{path}: the network is missing. Add a line such as: network = "Master.dss"')
        faults.raise_if_any()
        return cls(**settings)


CaseLike: TypeAlias = Case | str | PathLike[str]


def as_case(case: CaseLike, **options: Any) -> Case:
    """From a case.toml, or from a network file and options."""
    if isinstance(case, Case):
        return replace(case, **options) if options else case
    return Case.from_file(case, **options) if Path(case).suffix.lower() == ".toml" else Case(case, **options)


def options_of(case: Case) -> dict[str, Any]:
    """Every option's value by name, without the inputs."""
    return {name: getattr(case, name) for name in OPTIONS}
