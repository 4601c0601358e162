"""Each customer's figure, against plain OpenDSS."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dssrecon
from scripts.baselines.plain_opendss import PlainOpenDss
from tests.studies.headroom.plain import HOMES, Plain, case, contracts, customer_volts, head, master

RATED_AMP = {"Transformer.T": 160 / 0.4 / 3**0.5, "Line.a": 170, "Line.b": 170, "Line.c": 170, "Line.d": 40}
SIGNS = {"export": -1, "import": 1}


def check(found, plain, *, ratings=True, homes=HOMES):
    """At its time each figure meets the limit that it names, and at no time does it pass any. Gives those limits."""
    named = set()
    for row in found.customers().to_dict("records"):
        bus, connections, _ = homes[row["id"]]
        for way, sign in SIGNS.items():
            kw, limit, where = (row[f"{way}_{name}"] for name in ("kw", "limit", "where"))
            assert kw > 0.5
            assert not row[f"{way}_already_broken"]
            state = plain.solve(row[f"{way}_time"], [(bus, connections, sign * kw * row.get(f"{way}_share", 1))])
            if limit == "rating":
                assert state.amp[where] == pytest.approx(RATED_AMP[where], rel=0.005)
            else:
                phases = row[f"{way}_phase"] or "1"
                bound = (400 if len(phases) > 1 else 230) * (1.1 if limit == "high voltage" else 0.9)
                assert state.volt[row[f"{way}_bus"], phases] == pytest.approx(bound, abs=0.05)
                assert (row[f"{way}_bound"], row[f"{way}_bus"]) == (pytest.approx(bound), homes[where][0])
            named.add((row["id"], way, limit, where))
            if way == "export" and found.info["parameters"]["pv_shaped"]:
                continue
            for time in plain.times:
                state = plain.solve(time, [(bus, connections, sign * kw)])
                assert np.abs(customer_volts(state, homes) - 230).max() < 23.05
                assert not ratings or all(state.amp[name] < 1.005 * amp for name, amp in RATED_AMP.items())
    return named


def study(folder, text, settings=None, **options):
    own = case(folder, text, **options)
    return dssrecon.headroom(own, remedies=False, **settings or {}), Plain(text, dssrecon.run(own))


@pytest.mark.parametrize("four_wire", [False, True], ids=["earthed", "four-wire"])
def test_voltages_and_ratings_for_every_kind_of_connection(tmp_path, four_wire):
    found, plain = study(tmp_path, master(1.06, four_wire=four_wire), head=head(244))
    named = check(found, plain)
    assert ("far", "export", "high voltage", "far") in named
    assert ("shop", "import", "rating", "Line.d") in named
    assert ("shop", "export", "rating", "Line.d") in named
    # One phase's load pulls the neutral, and so lifts a neighbour on another.
    assert ("middle", "import", "high voltage", "quiet") in named
    table = found.customers()
    assert (table.export_safe_kw <= table.export_kw).all()
    assert (table.import_safe_kw < table.import_kw).all()


def test_with_ratings_ignored_and_export_shaped_like_pv(tmp_path):
    sun = {"latitude": 52, "longitude": 0, "timezone": "UTC"}
    found, plain = study(tmp_path, master(1.0), {"ignore_ratings": True, "pv_shaped": True}, **sun)
    named = check(found, plain, ratings=False)
    assert {limit for _, _, limit, _ in named} == {"high voltage", "low voltage"}
    assert ("far", "import", "low voltage", "far") in named
    table = found.customers()
    assert table.export_time.dt.hour.between(10, 13).all()
    assert table.export_share.between(0.8, 0.99).all()  # the real sun in May, and not the profile's peak


def test_a_pandapower_net(tmp_path):
    text = master().replace("b.2.3 phases=1 kV=0.4", "b.3 phases=1 kV=0.23")
    own = case(tmp_path, text)
    net = dssrecon.convert(own.network, tmp_path / "net.json").target
    own = replace(own, network=net)
    found = dssrecon.headroom(own, change=dssrecon.Change(taps={"T": 1}), remedies=False, ignore_ratings=True)
    plain = Plain(text, dssrecon.run(own), "Edit Transformer.T Wdg=2 Tap=1.025")
    assert len(check(found, plain, ratings=False, homes=HOMES | {"welder": ("b", [(3, 0)], 6)})) == 12


def test_a_balanced_run_says_that_it_spreads_the_power(tmp_path):
    text = master().replace("b.2.3 phases=1 kV=0.4", "b.3 phases=1 kV=0.23")
    found, plain = study(tmp_path, text, balanced=True)
    spread = {name: (bus, HOMES["shop"][1], kw) for name, (bus, _, kw) in HOMES.items()}
    assert {limit for _, _, limit, _ in check(found, plain, homes=spread)} == {"high voltage", "rating"}
    assert any("spread over three phases" in warning for warning in found.warnings)


def test_gaps_are_left_out_and_said(tmp_path):
    whole = dssrecon.headroom(case(tmp_path), remedies=False).customers().set_index("id")
    gaps = head().time.isin([whole.import_time["far"], head().time[0]])
    found, plain = study(tmp_path, master(), head=head().assign(p_kw=head().p_kw.mask(gaps)))
    check(found, plain)
    assert found.ok
    assert found.customers().set_index("id").import_kw["far"] > whole.import_kw["far"]
    assert any("no reading in 2 snapshots" in warning for warning in found.warnings)


def test_the_papers_method_gives_no_safe_figure(tmp_path):
    own = case(tmp_path, master().replace("b.2.3 phases=1 kV=0.4", "b.3 phases=1 kV=0.23"), method="paper")
    found, exported = dssrecon.headroom(own), dssrecon.export(own, tmp_path / "overlay")
    table = found.customers()
    plain = PlainOpenDss(exported.master, exported.overlay, table)  # with the paper's couplers
    for row in table.to_dict("records"):
        for way in SIGNS:
            assert plain.reached(row, way) == pytest.approx(row[f"{way}_bound"], abs=0.05)
    assert table[["export_safe_kw", "import_safe_kw"]].isna().all(axis=None)
    assert found.summary["chargers"]["safe"] is None
    assert "safely" not in found.summary["headline"]
    assert any("cannot weigh doubt" in warning for warning in found.warnings)


def test_a_voltage_that_is_too_high_already(tmp_path):
    found, plain = study(tmp_path, master(1.09))
    highest = max(customer_volts(plain.solve(time)).max() for time in plain.times)
    (broken,) = found.summary["already_broken"]
    assert (broken["where"], broken["bound"] + broken["excess"]) == ("quiet", pytest.approx(highest, abs=0.05))
    assert f"customer quiet reaches {highest:.1f} V, over 253.0 V" in found.summary["headline"]
    quiet, shop = (found.customers().set_index("id").loc[name] for name in ("quiet", "shop"))
    assert (quiet.export_kw, quiet.export_safe_kw, quiet.export_already_broken) == (0, 0, True)
    # Load on all three phases only helps.
    assert (shop.import_limit, shop.import_already_broken) == ("rating", False)
    assert shop.import_kw > 10


def test_a_branch_that_is_overloaded_already(tmp_path):
    found, _ = study(tmp_path, master().replace("normamps=40", "normamps=8"))
    table = found.customers().set_index("id")
    assert "Line.d is loaded to 1" in found.summary["headline"]
    assert table.import_already_broken.to_dict() == {name: name == "shop" for name in HOMES}
    assert (table.import_kw == 0).tolist() == table.import_already_broken.tolist()


def test_many_at_once(tmp_path):
    found, plain = study(
        tmp_path,
        master(),
        {"charger_kw": 16.0, "ignore_ratings": True},
        sensors=_meters(),
        head=head(235),
        impedance_percent=0,
    )
    curve = found.curve().query("kind == 'charger'").set_index("customers")
    assert curve.each_kw[1] > curve.each_kw[3] > curve.each_kw[6]

    def lowest_volt(kw):
        extra = [(bus, connections, kw) for bus, connections, _ in HOMES.values()]
        return min(customer_volts(plain.solve(time, extra)).min() for time in plain.times)

    # With all of them there is only one placement, and the meters leave little doubt.
    assert lowest_volt(0.98 * curve.each_kw[6]) > 207 > lowest_volt(1.02 * curve.each_kw[6])
    fit = found.summary["chargers"]
    assert fit["safe"] <= fit["likely"] < 6
    assert curve.fit_probability[fit["likely"]] >= 0.5 > curve.fit_probability[fit["likely"] + 1]


def test_a_history_with_more_room_than_the_estimate_is_no_overload(tmp_path):
    """With the shop alone, every placement is the same, and its own cable is the limit."""
    own = case(
        tmp_path,
        contracts=contracts().query("id in ('shop', 'roof')"),
        head=head(235).assign(p_kw=head().p_kw / 2, q_kvar=2),
    )
    found = dssrecon.headroom(own, remedies=False)
    shop, (curve,) = found.customers().iloc[0], found.curve().query("kind == 'charger'").itertuples()
    assert shop.import_limit == "rating"
    assert 0 < shop.import_safe_kw <= curve.each_low_kw < curve.each_high_kw


def _meters():
    rows = [head().assign(meter=name, p_kw=kw * head().p_kw / 61.5) for name, (_, _, kw) in HOMES.items()]
    return pd.concat(rows).assign(q_kvar=lambda table: 0.3 * table.p_kw + 0.08)


@pytest.mark.parametrize(
    ("ground", "stated", "words"),
    [
        (master(r=0.56), {"impedance_percent": 20}, "wrong impedances"),
        (master().replace("c.3.0", "c.1.0"), {"wrong_phase_percent": 5}, "wrong phases"),
    ],
    ids=["worse cables", "on the loaded phase"],
)
def test_the_safe_figure_covers_wrong_records(tmp_path, ground, stated, words):
    def figures(text, **options):
        own = case(tmp_path, text, sensors=_meters(), head=head(228), **options)
        found = dssrecon.headroom(own, ignore_ratings=True, remedies=False)
        return found.customers().set_index("id"), found.summary["records"]

    (true, _), (trusting, said) = figures(ground), figures(master(), impedance_percent=0)
    (doubting, doubted), (unchecked, assumed) = figures(master(), **stated), figures(master())
    assert (trusting.import_safe_kw / true.import_kw).max() > 1.05
    for way in SIGNS:
        for found in (doubting, unchecked):
            assert (found[f"{way}_safe_kw"] / true[f"{way}_kw"]).between(0.1, 1).all()
    assert "Nothing checks the records" in assumed
    assert "take the records as right" in said
    assert words in doubted


def test_the_figures_go_into_the_geojson(tmp_path):
    found = dssrecon.headroom(case(tmp_path), remedies=False)
    features = [one["properties"] for one in json.loads((found.folder / "feeder.geojson").read_text())["features"]]
    customers = pd.DataFrame([one for one in features if one["kind"] == "customer"])
    names = ["id", "export_kw", "export_safe_kw", "import_kw", "import_safe_kw", "import_limit"]
    assert customers[names].to_numpy().tolist() == found.customers()[names].to_numpy().tolist()
    assert [one["limits_import_of"] for one in features if one.get("element") == "Line.d"] == [1]


def test_a_feeder_of_generation_alone(tmp_path):
    exporting = head().assign(p_kw=-np.sin(np.linspace(0, np.pi, 24)) - 0.5, q_kvar=0.1)
    own = case(tmp_path, head=exporting, contracts=contracts()[-1:].assign(kind="generator"))
    found = dssrecon.headroom(own)
    check(found, Plain(master(), dssrecon.run(own)), homes={"roof": ("c", [(3, 0)], 4)})
