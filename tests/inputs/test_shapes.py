"""One day's readings, written in each shape and layout, must come back as they were."""

import gzip
import io
import re
import shlex
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.head import read_head
from dssrecon.inputs.meters import read_sensors
from dssrecon.inputs.tables.layouts import Layout

START = pd.date_range("2024-05-20", periods=48, freq="30min")
END = START + pd.Timedelta("30min")
P = np.round(8 * np.cos(np.arange(48) / 7.5) + 3, 2)
Q = np.round(2 + np.sin(np.arange(48)), 2)
IN, OUT = np.maximum(P, 0), np.maximum(-P, 0)
DAY = (START.hour >= 7) & (START.hour < 22)
TIMELINE = read_head(pd.DataFrame({"time": START, "p_kw": 1}), TableOptions()).timeline


def csv(columns, **how):
    return pd.DataFrame(columns).to_csv(index=False, **how)


def european(columns):
    return csv(columns, sep=";", decimal=",")


def stacked(common, *registers, **how):
    frames = [pd.DataFrame(common | register) for register in registers]
    return pd.concat(frames).sort_index(kind="stable").to_csv(index=False, **how)


def line(*cells):
    return ",".join(map(str, cells)) + "\n"


def nem12(nmi="N1", flag="A", events=""):
    channels = {"E1": IN / 4, "E2": IN / 4, "B1": OUT / 2}
    days = [
        f"200,{nmi},E1E2B1,1,{name},N1,77,KWH,30,\n" + line(300, 20240520, *kwh, flag, "", "", "") + events
        for name, kwh in channels.items()
    ]
    return "100,NEM12,202405210400,A,B\n" + "".join(days) + "900\n"


def blank(values):
    return np.where(values == 0, np.nan, values)


def totals(kw):
    return 1000 + np.r_[0, np.cumsum(kw / 2)]


CLOSING = [*END[:-1].strftime("%H:%M"), "24:00"]
SHAPES = {
    "registers": stacked(
        {"time": START, "Unit": "kWh"},
        {"Register": "Import", "Value": IN / 2},
        {"Register": "Export", "Value": OUT / 2},
    ),
    "tags": stacked({"time": START}, {"Tag": "P (W)", "Value": P * 1000}, {"Tag": "Frequency", "Value": 50}),
    "units alone": stacked({"time": START}, {"Value": P, "UOM": "kW"}, {"Value": Q, "UOM": "kvar"}),
    "obis": stacked(
        {"time": START, "Unit": "kWh"},
        {"OBIS": "1-1:1.29.0", "Value": IN / 2},
        {"OBIS": "1-1:2.29.0", "Value": OUT / 2},
    ),
    "direction": csv({"time": START, "p_kw": abs(P), "Flow": np.where(P < 0, "Export", "Import")}),
    "phases": stacked({"time": START}, *({"Phase": f"L{n}", "P (kW)": P * n / 6} for n in (1, 2, 3))),
    "day of starts": line("Date", "Unit", *START.strftime("%H:%M"), "Total") + line("2024-05-20", "kW", *P, P.sum()),
    "day of ends": line("Date", *END.strftime("%H:%M kWh")) + line("20/05/2024", *P / 2),
    "day of periods": line("Reading date", "Channel", "UOM", *(f"P{n}" for n in range(1, 51)))
    + line("2024-05-20", "Import", "kWh", *IN / 2, "", "")
    + line("2024-05-20", "Export", "kWh", *OUT / 2, "", ""),
    "day of ranges": line("Date", "Unit", *(f"{a:%H:%M}-{b:%H:%M}" for a, b in zip(START, END, strict=True)))
    + line("2024-05-20", "kW", *P),
    "tariffs": csv(
        {
            "time": START,
            "Import T1 kWh": blank(IN * DAY) / 2,
            "Import T2 kWh": blank(IN * ~DAY) / 2,
            "Export (kWh)": OUT / 2,
        }
    ),
    "settlement periods": csv({"Settlement Date": "2024-05-20", "Settlement Period": range(1, 49), "p_kw": P}),
    "range": csv({"time": START.strftime("%Y-%m-%d %H:%M-") + END.strftime("%H:%M"), "p_kw": P}),
    "range of dates": csv(
        {"Interval": START.strftime("%d.%m.%Y %H:%M - ") + END.strftime("%d.%m.%Y %H:%M"), "p_kw": P}
    ),
    "range with offsets": csv(
        {"time": START.strftime("%Y-%m-%dT%H:%M+02:00/") + END.strftime("%Y-%m-%dT%H:%M+02:00"), "p_kw": P}
    ),
    "range beside a date": csv({"date": "2024-05-20", "time": START.strftime("%H:%M-") + CLOSING, "p_kw": P}),
    "an offset is no range": csv({"time": START.strftime("%Y-%m-%d %H:%M-05:00"), "p_kw": P}),
    "an hour beside whole stamps": csv({"Date": START, "Hour": START.hour, "p_kw": P}),
    "signed beside a direction": csv({"time": START, "p_kw": P, "Flow": np.where(P < 0, "Export", "Import")}),
    "minus in brackets": csv({"time": START, "p_kw": [f"({-p})" if p < 0 else p for p in P]}),
    "minus behind": csv({"time": START, "p_kw": [f"{-p}-" if p < 0 else p for p in P]}),
    "a clock with no colon": csv({"date": "2024-05-20", "time": START.strftime("%H%M"), "p_kw": P}),
    "idle register": csv({"time": START, "p_import_kw": blank(IN), "p_export_kw": blank(OUT)}),
}
LAYOUTS = {
    "NEM12": nem12(),
    "ESB Networks": stacked(
        {"Read Date and End Time": END, "MPRN": 7},
        {"Read Value": IN, "Read Type": "Active Import Interval (kW)"},
        {"Read Value": OUT, "Read Type": "Active Export Interval (kW)"},
    ),
    "E-REDES": "CPE;PT0002000000000001AA\n\n"
    + european(
        {
            "Data": END.strftime("%Y/%m/%d"),
            "Hora": END.strftime("%H:%M"),
            "Consumo medido na IC, Ativa (kW)": IN,
            "Estado": "Real",
        }
        | {"Injeção na rede medida na IC, Ativa (kW)": OUT, "Consumo registado (kW)": 0, "Injeção registada (kW)": 0}
    ),
    "Fluvius": stacked(
        {"Van (datum)": "20-05-2024", "Van (tijdstip)": START.time, "EAN-code": '="054"', "Eenheid": "kWh"},
        {"Register": np.where(DAY, "Afname Dag", "Afname Nacht"), "Volume": IN / 2},
        {"Register": np.where(DAY, "Injectie Dag", "Injectie Nacht"), "Volume": blank(OUT) / 2},
        sep=";",
        decimal=",",
    ),
    "Enedis R63": stacked(
        {"Identifiant PRM": 7, "Grandeur physique": "PA", "Unité": "W", "Horodate": END},
        {"Grandeur métier": "CONS", "Valeur": (IN * 1000).round().astype(int)},
        {"Grandeur métier": "PROD", "Valeur": (OUT * 1000).round().astype(int)},
        sep=";",
    ),
    "CNMC": european({"CUPS": "ES1", "Fecha": "20/05/2024", "Hora": range(1, 49), "AE_kWh": IN / 2, "AS_KWh": OUT / 2}),
    "Datadis": european(
        {"cups": "ES1", "fecha": "2024/05/20", "hora": CLOSING, "consumo_kWh": IN / 2, "metodoObtencion": "Real"}
        | {"energiaVertida_kWh": OUT / 2, "energiaGenerada_kWh": 9}
    ),
    "Green Button": "Name,A\nAccount Number,12\n\n"
    + csv(
        {
            "TYPE": "Electric usage",
            "DATE": "5/20/2024",
            "START TIME": START.strftime("%H:%M"),
            "END TIME": "00:29",
            "USAGE": P / 2,
            "UNITS": "kWh",
        }
    ),
}
UK = {"data_collection_log_timestamp": (END - pd.Timedelta("1h")).strftime("%Y-%m-%dT%H:%M:%S.000Z")}


def head(path, **options):
    found = read_head(path, TableOptions(**options))
    assert list(found.timeline.local) == list(START)
    return found


def advice(path, reader=read_head, **options):
    """The options that a refusal offers, in its order."""
    with pytest.raises(InputError) as caught:
        reader(path, TableOptions(**options))
    offered = re.findall(r'--([a-z-]+) ("[^"]+"|\S+=\S*\w)', str(caught.value))
    return [(flag.replace("-", "_"), shlex.split(value)[0]) for flag, value in offered]


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(saved, shape):
    assert_allclose(head(saved(SHAPES[shape])).p_kw, P, atol=1e-9)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_need_no_options_as_head_or_as_sensors(saved, name):
    path = saved(LAYOUTS[name])
    found = head(path)
    assert found.layout == name
    assert_allclose(found.p_kw, P, atol=1e-9)
    assert not [warning for warning in found.warnings if "no use is made" in warning]
    (channel,) = read_sensors(path, TableOptions(), TIMELINE).channels
    assert channel.meter in ("N1", "PT0002000000000001AA", "054", "7", "ES1", "12")
    assert_allclose(channel.values, P, atol=1e-9)


def test_enedis_consumption_and_production_in_one_archive(saved):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for kind, kw in (("Consommation", IN), ("Production", OUT)):
            title = f"Identifiant PRM;Grandeur metier;Unite\n12345678901234;{kind};W\n"
            curve = {"Horodate": END.strftime("%Y-%m-%dT%H:%M:%S+02:00"), "Valeur": (kw * 1000).round().astype(int)}
            archive.writestr(f"{kind}.csv", title + european(curve))
    path = saved(packed.getvalue(), "curves.zip")
    (channel,) = read_sensors(path, TableOptions(), TIMELINE).channels
    assert channel.meter == "12345678901234"
    assert_allclose(channel.values, P)
    assert_allclose(head(path, **dict(advice(path))).p_kw, IN)


def test_one_feeder_of_an_operators_file(saved):
    feeders = [{"lv_feeder_id": n, "total_consumption_active_import": (IN * 500 * n).round()} for n in (1, 2)]
    path = saved(gzip.compress(stacked(UK, *feeders).encode()), "feeders.csv.gz")
    found = head(path, head_missing=dict(advice(path))["head_missing"])
    assert_allclose(found.p_kw, IN)
    assert "smart meters alone" in found.warnings[0]


def test_nem12_keeps_standard_time_and_its_null_readings(saved):
    found = read_head(
        saved(nem12(flag="V", events="400,1,2,N,,\n400,3,48,A,,\n")), TableOptions(timezone="Australia/Adelaide")
    )
    assert found.timeline.local[0] == pd.Timestamp("2024-05-19 23:30")
    assert_allclose(found.p_kw, [np.nan, np.nan, *P[2:]])
    with pytest.raises(InputError, match="row 3: a NEM12 day needs"):
        head(saved(nem12().replace(",30,", ",15,")))


@pytest.mark.parametrize(("day", "hours"), [("31/03/2024", 23), ("27/10/2024", 25)])
def test_numbered_hours_through_a_clock_change(saved, day, hours):
    text = european({"CUPS": "ES1", "Fecha": day, "Hora": range(1, hours + 1), "AE_kWh": np.arange(hours) % 5 + 0.5})
    found = read_head(saved(text), TableOptions())
    assert_allclose(found.p_kw, np.arange(hours) % 5 + 0.5)
    assert (found.timeline.local[0].hour, found.timeline.local[-1].hour) == (0, 23)


@pytest.mark.parametrize(
    ("columns", "options", "quantity"),
    [
        ({"house 1": 230, "house 2": 231}, {}, "vm_volt"),
        ({"house 1 (V)": 230, "house 2 (V)": 231}, {}, "vm_volt"),
        ({"Voltage house 1": 230, "Voltage house 2": 231}, {}, "vm_volt"),
        ({"house 1_p_kw": 230, "house 2_p_kw": 231}, {}, "p_kw"),
        ({"house 1": 115, "house 2": 115.5}, {"sensors_units": "kWh"}, "p_kw"),
    ],
)
def test_a_column_for_each_meter(columns, options, quantity):
    found = read_sensors(pd.DataFrame({"time": START} | columns), TableOptions(**options), TIMELINE).channels
    assert [(c.meter, c.quantity, c.values[5]) for c in found] == [
        ("house 1", quantity, 230),
        ("house 2", quantity, 231),
    ]


def test_a_flag_holds_for_its_own_register_and_a_fault_names_its_row(saved):
    flags = np.where(np.arange(48) == 3, "invalid", "ok")
    text = stacked(
        {"time": START}, {"Tag": "p_kw", "Value": P, "Quality": "ok"}, {"Tag": "q_kvar", "Value": Q, "Quality": flags}
    )
    found = head(saved(text))
    assert_allclose([found.p_kw, found.q_kvar], [P, np.where(flags == "ok", Q, np.nan)])
    with pytest.raises(InputError, match='row 3: q_kvar "x"'):
        head(saved(text.replace("q_kvar,2.0", "q_kvar,x", 1)))


def test_a_rare_blank_in_a_busy_register_is_a_gap():
    export = np.where(np.arange(48) == 3, np.nan, 1)
    assert_allclose(head(pd.DataFrame({"time": START, "p_import_kw": 5, "p_export_kw": export})).p_kw, 5 - export)


S = np.hypot(P, Q)
AMP = S / 0.69  # in each of three phases at 230 V


@pytest.mark.parametrize(
    ("columns", "p_kw", "q_kvar"),
    [
        ({"p_kw": P, "PF": abs(P) / S, "kVA": S}, P, Q),
        ({"p_kw": P + 9, "Power factor (%)": 80}, P + 9, 0.75 * (P + 9)),
        ({"P (kWh)": P / 2, "S (kVAh)": S / 2}, P, Q),
        ({"kVA": S, "q_kvar": Q}, abs(P), Q),
        ({"Voltage (V)": 230, "Current (A)": AMP, "PF": abs(P) / S}, abs(P), Q),
        ({f"V{p}n": 230 for p in "abc"} | {f"I{p}": AMP for p in "abc"} | {"PF": abs(P) / S}, abs(P), Q),
        ({"Voltage (V)": 230, "Current (A)": AMP}, 0.95 * S, None),
    ],
)
def test_powers_are_derived_and_it_is_said(columns, p_kw, q_kvar):
    found = head(pd.DataFrame({"time": START} | columns))
    assert_allclose(found.p_kw, p_kw)
    assert found.q_kvar is None if q_kvar is None else np.allclose(found.q_kvar, q_kvar)
    assert "derived" in found.warnings[-1]


def test_a_sensors_amperes_need_a_power_factor():
    table = pd.DataFrame({"time": START, "meter": "a", "U (V)": 230, "I (A)": 10})
    found = read_sensors(table, TableOptions(), TIMELINE)
    assert [channel.quantity for channel in found.channels] == ["vm_volt"]
    assert "for want of a power factor" in found.warnings[0]
    found = read_sensors(table.assign(PF=0.8), TableOptions(), TIMELINE)
    assert_allclose([channel.values[0] for channel in found.channels], [230, 1.84, 1.38])


def test_advice_on_a_column_of_phases(saved):
    path = saved(stacked({"time": START}, *({"Fase": f"L{n}", "p_kw": P * n / 6, "q_kvar": n} for n in (1, 2, 3))))
    assert_allclose(head(path, **dict(advice(path)[-1:])).phase_q_kvar[0], [1, 2, 3])


def test_the_pages_layout(saved):
    page = (Path(__file__).parents[2] / "docs" / "layouts.md").read_text(encoding="utf-8")
    layout = saved(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1], "ours.toml")
    table = european({"Zeit": END, "Bezug HT": IN * DAY / 2, "Bezug NT": IN * ~DAY / 2, "Abgabe": OUT / 2})
    found = head(saved(table), layouts=[layout])
    assert found.layout == "Stadtwerk"
    assert_allclose(found.p_kw, P)
    assert {f"`{key.name}`" for key in fields(Layout)} <= set(re.findall(r"`\w+`", page))
    with pytest.raises(InputError, match='"stamp" is not a key of a layout'):
        head(saved(table), layouts=[saved(layout.read_text().replace("stamps", "stamp"), "ours.toml")])


@pytest.mark.parametrize(
    "header", ["Voltage {A}-N", "V{a} (V)", "V{a}n", "Voltage ({A})", "V{n}N (V)", "Voltage L{n}-N [V]"]
)
def test_phase_voltages_by_any_name(header):
    volts = {header.format(n=n, a=letter, A=letter.upper()): 230 + n for n, letter in enumerate("abc", 1)}
    assert_allclose(head(pd.DataFrame({"time": START, "p_kw": P} | volts)).phase_vm_volt[0], [231, 232, 233])


def test_advice_on_a_day_in_each_row_with_foreign_headers(saved):
    path = saved(line("Tag des Jahres", *(f"H{n}" for n in range(1, 49))) + line("20.05.2024", *P))
    assert advice(path) == [("head_columns", "date=HEADER")]
    with pytest.raises(InputError, match="--head-units kW for power"):
        head(path, head_columns="date=#1")
    assert_allclose(head(path, head_columns="date=#1", head_units="kW").p_kw, P)


def test_advice_on_a_signed_power_factor():
    table = pd.DataFrame({"time": START, "kVA": S, "PF": P / S})
    export, leading = (head(table, **dict([option])) for option in advice(table))
    assert_allclose([export.p_kw, export.q_kvar], [P, Q])
    assert_allclose([leading.p_kw, leading.q_kvar], [abs(P), Q * np.sign(P)])


def test_amperes_are_never_relabelled_as_power():
    table = pd.DataFrame({"time": START, "U (V)": 230, "Strom (A)": AMP, "PF": 1})
    offered = advice(table, head_columns="p_kw=Strom (A)", head_units="p_kw=kW")
    assert_allclose(head(table, **dict(offered)).p_kw, S)
    with pytest.raises(InputError, match="amperes are not power"):
        head(table.drop(columns="U (V)"), **dict(offered))


def test_advice_on_unknown_registers_keeps_the_export(saved):
    path = saved(stacked({"time": START}, {"Art": "Bezug", "Wert (kW)": IN}, {"Art": "Abgabe", "Wert (kW)": OUT}))
    (_, register), (_, mapping), *_ = advice(path, head_columns="p_kw=Wert (kW)")
    assert_allclose(head(path, head_columns=("p_kw=Wert (kW)", register, mapping, "p_export_kw=Abgabe")).p_kw, P)


def test_advice_on_running_totals_by_tariff(saved):
    registers = {"Import T1 kWh": IN * DAY, "Import T2 kWh": IN * ~DAY, "Export T1 kWh": OUT}
    path = saved(csv({"time": START.append(END[-1:])} | {name: totals(kw) for name, kw in registers.items()}))
    assert_allclose(head(path, head_units=[unit for _, unit in advice(path) if "cumul" in unit]).p_kw, P, atol=1e-9)


def test_a_decimal_mark_for_all_tables_spares_one_that_plainly_differs(saved):
    path = saved("bus,kind,capacity_kw\na,load,6.9\n")
    assert read_contracts(path, TableOptions(decimal=("comma",))).rows[0].capacity_kw == 6.9
    assert read_contracts(path, TableOptions(decimal=("contracts=comma",))).faults


def test_an_unknown_header_is_found_below_a_wider_title(saved):
    with pytest.raises(InputError, match='Its columns are "Quand", "Combien"'):
        head(saved("Site;Type;Unite\n1;Courbe;W\n" + european({"Quand": START, "Combien": P})))


def test_too_many_title_rows(saved):
    with pytest.raises(InputError, match="row 151, below more than the limit of 100 title rows"):
        head(saved("A note\n" * 150 + csv({"time": START, "p_kw": P})))


def test_customer_lists_with_no_kind(saved):
    found = read_contracts(saved("id,bus,Contracted power (kVA),PV (Wp)\na,1,9.2,5000\nb,2,4.6,\n"), TableOptions())
    assert [(r.id, r.kind, r.capacity_kw) for r in found.rows] == [
        ("a", "load", 9.2),
        ("b", "load", 4.6),
        ("a", "pv", 5),
    ]
    assert (
        "every row was taken as a load" in read_contracts(saved("bus,capacity_kw\n1,9\n"), TableOptions()).warnings[0]
    )
    assert '"kind=Art"' in read_contracts(saved("bus,capacity_kw,Art\n1,9,load\n1,3,PV\n"), TableOptions()).faults[0]
