"""Read a pandapower JSON file as plain data.

pandapower's own reader imports the modules that a file names and follows paths in it, so it is not used.
Tables, numbers, lists, curves and some controllers' settings are decoded here. Any other object becomes None.
"""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from dssrecon.backends.pandapower.model import characteristics, controllers
from dssrecon.backends.pandapower.model.tables import quiet
from dssrecon.core.model import Net
from dssrecon.errors import InputError

MOST_BYTES = 500_000_000
PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
PICKLE_START = b"\x80"
NUMBER_TYPE = re.compile(r"u?int(8|16|32|64)|U?Int(8|16|32|64)|[fF]loat(32|64)|bool|boolean")
SEQUENCES = ("array", "tuple", "set", "frozenset", "Index")
# pandapower's upgrade of old files would call on the objects in these.
OBJECT_TABLES = ("controller", "characteristic", "output_writer", "protection")


def load_net(path: Path) -> Net:
    """The network in a file written by `pandapower.to_json`, upgraded to the installed version."""
    data = _read(path)
    try:
        with quiet():
            return _net(json.loads(data, object_hook=_decode))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON at line {error.lineno}: {error.msg}.") from error
    except MemoryError:
        raise
    except Exception as error:  # pandas and pandapower raise every kind on a malformed table
        raise InputError(f"{path}: not a usable pandapower network: {error}") from error


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: no such file.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path}: larger than the limit of {MOST_BYTES // 10**6} MB for a network.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if path.suffix.lower() in PICKLE_SUFFIXES or data.startswith(PICKLE_START):
        raise InputError(
            f"{path}: pickles are refused, because opening one can run code. Save the network with pandapower.to_json."
        )
    return data


def _decode(item: dict[str, Any]) -> Any:
    """One JSON object, whose members have been decoded already."""
    if "_module" not in item or "_class" not in item:
        return item
    kind, content = str(item["_class"]), item.get("_object")
    if kind == "pandapowerNet":
        return _parse(content) if isinstance(content, str) else content
    if kind == "DataFrame":
        return _table(_parse(content), item)
    if kind == "GeoDataFrame":
        return _places(_parse(content))
    if kind in characteristics.CLASSES:
        return characteristics.curve(kind, _parse(content))
    if kind in controllers.CLASSES:
        return controllers.plain(kind, _parse(content))
    if kind in SEQUENCES:
        return content
    if kind in ("bool", "bool_"):
        return content in (True, "true")
    if NUMBER_TYPE.fullmatch(kind) and content is not None:
        return int(content) if "int" in kind.lower() else float(content)
    return None


def _parse(text: Any) -> Any:
    try:
        return json.loads(text, object_hook=_decode)
    except (json.JSONDecodeError, TypeError) as error:
        raise ValueError(f"a table holds {str(text)[:60]!r} in place of its data.") from error


def _table(content: dict[str, Any], about: dict[str, Any]) -> pd.DataFrame:
    if about.get("orient") == "split":
        table = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    else:
        table = pd.DataFrame(content, dtype=object)
    if not about.get("is_multiindex") and all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype("int64")
    types = about.get("dtype")
    for column in table.columns:
        name = str(types.get(column)) if isinstance(types, dict) else None
        table[column] = _column(table[column], name)
    return table


def _column(values: "pd.Series[Any]", type_name: str | None) -> "pd.Series[Any]":
    if type_name is None:
        return values.infer_objects()
    if not NUMBER_TYPE.fullmatch(type_name):
        return values
    if "int" in type_name and values.isna().any():
        type_name = "float64"
    try:
        return values.astype(pd.api.types.pandas_dtype(type_name))
    except (ValueError, TypeError) as error:
        raise ValueError(f'column "{values.name}" should hold numbers ({error}).') from error


def _places(collection: dict[str, Any]) -> pd.DataFrame:
    """Coordinates that an old file keeps as GeoJSON."""
    rows = {int(feature["id"]): feature["properties"] for feature in collection["features"]}
    return pd.DataFrame.from_dict(rows, orient="index")


def _net(content: Any) -> Net:
    import pandapower

    if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame):
        raise ValueError("it has no bus table. Save the network with pandapower.to_json.")
    net = pandapower.create_empty_network()
    for key, value in content.items():
        if isinstance(net.get(key), pd.DataFrame) and not isinstance(value, pd.DataFrame):
            raise ValueError(f'"{key}" is not a table.')
        if not key.startswith("_") and key not in OBJECT_TABLES:
            net[key] = value
    if "format_version" not in content:
        net["format_version"] = net["version"]
    pandapower.convert_format(net, drop_invalid_geodata=True)
    if isinstance(content.get("characteristic"), pd.DataFrame):
        net["characteristic"] = content["characteristic"]
    if content.get("controller") is not None:
        net["controller"] = content["controller"]
    return net


def as_json(net: Net) -> str:
    import pandapower

    return str(pandapower.to_json(net))
