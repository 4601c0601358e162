"""feeder.geojson: the buses, branches and customers with their summary figures, for a GIS."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.feeder import Feeder
from dssrecon.errors import InputError

GEOJSON = "feeder.geojson"
# Each feature is a line that starts so, which lets a fleet's files be joined without being parsed.
_FEATURE = '{"type":"Feature","properties":{'
_ON_EARTH = '{"type":"FeatureCollection","features":[\n'
# With no such member, a GIS would take a drawing's coordinates for degrees.
_LOCAL = (
    '{"type":"FeatureCollection","crs":{"type":"name","properties":'
    '{"name":"LOCAL_CS[\\"The model\'s own coordinates\\",UNIT[\\"unknown\\",1]]"}},"features":[\n'
)
_AREA_SLACK_DEGREES = 5.0


def coordinate_system(crs: str) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(crs)
    except CRSError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise InputError(f'--crs "{crs[:80]}" is not a coordinate system of a map. Give its code, as in EPSG:27700.')
    return system


def looks_like_degrees(xy: Any) -> bool:
    middle = np.median(xy, axis=0)
    return bool(np.ptp(xy, axis=0).max() < 0.5 and abs(middle[0]) <= 180 and 1 < abs(middle[1]) < 80)


class Places:
    """The buses that have coordinates: in longitude and latitude if `on_earth`, or else as the model has them."""

    def __init__(self, feeder: Feeder, crs: str | None) -> None:
        system = coordinate_system(crs) if crs else None
        xy = np.array([(bus.x, bus.y) for bus in feeder.buses], float)
        known, origin = np.isfinite(xy).all(axis=1), (xy == 0).all(axis=1)
        real = known & ~origin
        self.on_earth = bool(real.any() and (system or looks_like_degrees(xy[real])))
        self.warnings: list[str] = []
        if system and real.any():
            if (degrees := _in_degrees(xy[real], system)) is not None:
                xy[real] = degrees
            else:
                self.on_earth = False
                self.warnings.append(
                    f"The model's coordinates lie outside the area of --crs {crs} ({system.name}), so {GEOJSON} has "
                    "them as they are. Check the code, and that x is east and y north."
                )
        # Exports fill in (0, 0) for the buses that they cannot place.
        placed = real if self.on_earth or origin.sum() > 1 else known
        rows = zip(feeder.buses, xy.tolist(), placed, strict=True)
        self.xy: dict[str, list[float]] = {bus.name: point for bus, point, keep in rows if keep}


def _in_degrees(xy: Any, system: Any) -> Any:
    """None if the system cannot be theirs."""
    from pyproj import Transformer

    degrees = np.column_stack(Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform(*xy.T))
    if not np.isfinite(degrees).all() or (system.is_projected and looks_like_degrees(xy)):
        return None
    west, south, east, north = system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)
    longitude, latitude = np.median(degrees, axis=0)
    slack, width = _AREA_SLACK_DEGREES, east - west + 360 * (east < west)
    inside = (longitude - west + slack) % 360 <= width + 2 * slack and south - slack <= latitude <= north + slack
    return degrees.round(8) if inside and abs(latitude) <= 90 else None


def write_geojson(
    folder: Path, feeder: Feeder, places: Places, points: pd.DataFrame, branches: pd.DataFrame, customers: pd.DataFrame
) -> None:
    worst = {"nominal_volt": "min", "vm_min_volt": "min", "vm_max_volt": "max", "outside_percent": "max"}
    buses = points.groupby("bus", sort=False).agg(worst).reset_index()
    # The worst come last, so that they are drawn on top.
    write_layers(folder, feeder, places, branches, {"bus": buses, "customer": customers[::-1].drop(columns="premises")})


def write_layers(
    folder: Path, feeder: Feeder, places: Places, branches: pd.DataFrame, at_buses: Mapping[str, pd.DataFrame]
) -> None:
    """`at_buses` are by the kind of point. Writes nothing if no bus has a place."""
    xy = places.xy
    if not xy:
        return
    lines = [[xy[bus] for bus in dict.fromkeys(one.buses) if bus in xy] for one in feeder.branches]
    features = [*_features("branch", branches, "LineString", [line if len(line) > 1 else None for line in lines])]
    for kind, frame in at_buses.items():
        features += _features(kind, frame, "Point", map(xy.get, frame.bus))
    _write(folder / GEOJSON, places.on_earth, features)


def join_geojson(folders: Mapping[str, Path], target: Path) -> list[str]:
    """One file for the feeders that have one. Returns those left out, whose places would not fit with the others'."""
    on_earth = {}
    for name, folder in folders.items():
        if (folder / GEOJSON).is_file():
            with (folder / GEOJSON).open(encoding="utf-8") as file:
                on_earth[name] = file.readline() == _ON_EARTH
    some = any(on_earth.values())

    def features() -> Iterator[str]:
        for name in (name for name, placed in on_earth.items() if placed == some):
            named = f'{_FEATURE}"feeder":{json.dumps(name)},'
            with (folders[name] / GEOJSON).open(encoding="utf-8") as file:
                yield from (named + line[len(_FEATURE) :].rstrip(",\n") for line in file if line.startswith(_FEATURE))

    if on_earth:
        draft = target.with_name(f".{target.name}.partial")
        _write(draft, some, features())
        draft.replace(target)
    return [name for name, placed in on_earth.items() if placed != some]


def _features(kind: str, frame: pd.DataFrame, shape: str, coordinates: Iterable[Any]) -> Iterator[str]:
    times = {name: column.astype(str).where(column.notna()) for name, column in frame.filter(like="_time").items()}
    records = frame.assign(**times).to_json(orient="records", lines=True, double_precision=3).split("\n")  # type: ignore[arg-type]
    for record, where in zip(records, coordinates, strict=False):
        if where is not None:
            yield f'{_FEATURE}"kind":"{kind}",{record[1:]},"geometry":{{"type":"{shape}","coordinates":{where}}}}}'


def _write(path: Path, on_earth: bool, features: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(_ON_EARTH if on_earth else _LOCAL)
        file.writelines(f",\n{feature}" if place else feature for place, feature in enumerate(features))
        file.write("\n]}\n")
