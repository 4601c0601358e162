"""The page in a browser shows the run's own numbers."""

import base64
import io
import json

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys

import dssrecon
from dssrecon.reporting import packing
from tests.reporting.runs import make_run, page_of, uneven_head
from tests.support import MASTER, cli

MARKUP = '<b>x</b><img src=x onerror="alert(1)"></script><!--&lt;%{y}<br>$a$'


def place_of(run, bus):
    return [one["name"] for one in json.loads((run.folder / "feeder.json").read_text())["buses"]].index(bus)


def label_of(run, bus, time):
    rows = run.voltages(bus).query("time == @time")
    return [
        bus,
        *(f"Phase {r.phase}: {r.vm_volt:.1f} V ± {r.vm_high_volt - r.vm_volt:.1f} V" for r in rows.itertuples()),
    ]


def shown(time):
    return f"{time.day} {time:%b %Y, %H:%M}"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("page"), uneven_head(scale=2), source_pu=0.98)


def test_slider_opens_at_the_worst_moment_and_shows_each_snapshot(run, open_page):
    page, snapshots = open_page(page_of(run)), run.snapshots()
    worst = snapshots.customer_min_volt.idxmin()
    assert 230 - snapshots.customer_min_volt.min() > snapshots.customer_max_volt.max() - 230
    colours = []
    for row, move in [
        (worst, lambda: None),
        (worst + 1, lambda: page.find("#slider").send_keys(Keys.RIGHT)),
        (7, lambda: page.slide(7)),
        (worst, lambda: page.find("#worst").click()),
    ]:
        move()
        page.settle()
        time = snapshots.time[row]
        assert page.text("#moment").startswith(shown(time))
        assert f"imports {snapshots.p_measured_kw[row]:.1f} kW" in page.text("#moment")
        assert page.point_at(place_of(run, "C")) == label_of(run, "C", time)
        page.wait(lambda time=time: shown(time) in page.text("#profile-moment"))
        (dots,) = page.traces("profile", "Phase 3")
        true = run.voltages(["C", "D"]).query("time == @time and phase == 3").vm_volt
        expected = dict(zip([300, 150], true, strict=True))  # metres from the head
        assert dict(zip(dots["x"], dots["y"], strict=True)) == pytest.approx(expected, abs=0.0501)
        colours.append(page.traces("map", "customers")[0]["marker"]["color"])
    assert colours[0] == colours[3] != colours[2]


def test_a_zoom_outlasts_the_slider(run, open_page):
    page = open_page(page_of(run))
    page.js("byId('map').scrollIntoView()")
    read = "return byId('map')._fullLayout.xaxis.range"
    whole = page.js(read)
    ActionChains(page.driver).click_and_hold(page.find("#map")).move_by_offset(200, 150).release().perform()
    zoomed = page.wait(lambda: page.js(read) != whole and page.js(read))
    page.slide(3)
    assert page.js(read) == zoomed


def test_choosing_a_bus_shows_each_phase_with_its_band(run, open_page):
    page = open_page(page_of(run))
    first_in_table = page.rows("advice")[0]["Bus"]
    for bus, choose in [
        ("Busbar", lambda: page.point_at(place_of(run, "Busbar"), click=True)),
        (first_in_table, lambda: page.find("#advice td button").click()),
        ("Grid", lambda: page.choose("gRID")),
    ]:
        choose()
        page.wait(lambda bus=bus: page.text("#bus-title") == f"Voltage at bus {bus}")
        step = 1 if bus == "Grid" else 0.1
        lines, bands = page.traces("bus-chart", "Voltage"), page.traces("bus-chart", "Band")
        for (_, true), line, band in zip(run.voltages(bus).groupby("phase"), lines, bands, strict=True):
            assert pd.to_datetime(line["x"]).tolist() == true.time.tolist()
            assert line["y"] == pytest.approx(true.vm_volt.tolist(), abs=0.501 * step)
            assert band["y"][:-1] == pytest.approx([*true.vm_low_volt, *true.vm_high_volt[::-1]], abs=step)


def test_charts_and_tables_hold_the_runs_figures_and_print(run, open_page):
    page, snapshots = open_page(page_of(run), width=390), run.snapshots()
    for chart, name, column in [
        ("extremes", "Lowest", "customer_min_volt"),
        ("extremes", "Highest", "customer_max_volt"),
        ("head-p", "Measured", "p_measured_kw"),
        ("head-q", "Reconstructed", "q_head_kvar"),
        ("load", "Load", "load_kw"),
        ("load", "PV", "pv_kw"),
        ("losses", "Losses", "loss_kw"),
        ("unbalance", "Unbalance", "unbalance_max_percent"),
    ]:
        assert page.traces(chart, name)[0]["y"] == pytest.approx(snapshots[column].tolist(), abs=1e-3)
    lowest = {row["Customer"]: float(row["Lowest (V)"]) for row in page.rows("customers")}
    assert lowest == run.limits().query("kind == 'load'").set_index("customer").vm_min_volt.round(1).to_dict()
    branch, worst = page.rows("branches")[0], run.summary["worst_loading"]
    assert (branch["Branch"], branch["Likely peak (%)"]) == (worst["peak_element"], f"{worst['peak_percent']:.0f}")

    titles = page.js("return [...document.querySelectorAll('text[class^=x], text[class^=y]')].map(t => t.textContent)")
    assert len(titles) == 18
    assert all(title.endswith(")") for title in titles)
    assert page.js("return document.documentElement.scrollWidth") == 390

    page.js("addEventListener('beforeprint', () => (window.printed = byId('map').layout.width))")
    assert base64.b64decode(page.driver.print_page()).startswith(b"%PDF")
    assert page.js("return [printed, byId('map').layout.width < 390]") == [698, True]


def test_the_map_shows_lowest_highest_and_loading_on_their_own_scales(run, open_page):
    page, weeks = open_page(page_of(run)), run.limits()

    def colours(mode):
        page.find(f"#period [value={mode}]").click()
        page.settle()
        return page.traces("map", "customers")[0]["marker"]["color"]

    for mode, volts in [("lowest", weeks.vm_min_volt), ("highest", weeks.vm_max_volt)]:
        assert len(set(colours(mode))) >= 3
        assert all(f"{round(volt, 1):g} V" in page.text("#scale") for volt in (volts.min(), volts.max()))
    colours("doubt")
    chance = weeks.query("bus == 'C'").fail_probability.max()
    assert page.point_at(place_of(run, "C"))[-1] == f"Probability of failing: {100 * chance + 1e-9:.0f} %"
    colours("loading")
    peak = run.branch_summary().set_index("element").loc["Line.Main3"]
    percent = peak.get("loading_peak_percent", peak.loading_max_percent)
    assert page.point_at(place_of(run, "C"))[-1] == f"Peak loading of its supply: {percent:.0f} %"


def test_many_customers_are_searched_downloaded_and_printed_whole(tmp_path, open_page):
    rows = "".join(f"h{k},=M{k},D,load,2,{k % 3 + 1}\n" for k in range(30))
    contracts = f"id,meter,bus,kind,capacity_kw,phases\n{rows}far,M99,C,load,30,3\nroof,M99,C,pv,3,3\n"
    run = make_run(tmp_path, uneven_head(4), contracts=contracts, method="paper", source_pu=1.11)
    page = open_page(page_of(run))
    assert [row["Verdict"] for row in page.rows("customers")][:7] == ["fail"] * 7
    assert run.summary["lowest_customer"]["customer"] == "far"
    assert "far" in [row["Customer"] for row in page.rows("customers")][-3:]
    for name, bus in [("m99", "C"), ("h7", "D"), ("roof", "C")]:
        page.choose(name)
        assert page.text("#bus-title") == f"Voltage at bus {bus}"

    page.js("URL.createObjectURL = (file) => file.text().then((text) => (window.saved = text))")
    page.js("HTMLAnchorElement.prototype.click = () => {}")
    page.js("byId('customers').querySelector('.pager button').click()")
    saved = pd.read_csv(io.StringIO(page.wait(lambda: page.js("return window.saved")))).set_index("Customer")
    assert (len(saved), saved.Meter["h7"]) == (31, "'=M7")
    assert saved["Lowest (V)"]["far"] == round(run.customers("far").vm_volt.min(), 1)

    for event, count in [("beforeprint", 31), ("afterprint", 10)]:
        page.js(f"dispatchEvent(new Event('{event}'))")
        assert len(page.rows("customers")) == count
    page.find("#customers input").send_keys("=m2")
    assert [row["Customer"] for row in page.rows("customers")][:1] == ["h2"]


def test_names_full_of_markup_stay_text(tmp_path, open_page):
    import pandapower as pp

    net = pp.create_empty_network()
    head, end = (pp.create_bus(net, 0.4, name=name) for name in (f"head{MARKUP}", MARKUP))
    pp.create_ext_grid(net, head)
    pp.create_line(net, head, end, 0.3, "NAYY 4x50 SE", name=MARKUP)
    contracts = pd.DataFrame({"id": [MARKUP], "bus": MARKUP, "kind": "load", "capacity_kw": 40})
    file = tmp_path / "<i>net&amp;.json"
    pp.to_json(net, str(file))
    run = dssrecon.run(dssrecon.Case(file, head=uneven_head(4), contracts=contracts), tmp_path / "run")
    marker = run.folder / "run.json"
    marker.write_text(json.dumps(run.info | {"warnings": [MARKUP]}))

    page = open_page(dssrecon.report(run))
    assert page.text("h1") == "<i>net&amp;"
    assert page.driver.title.startswith("<i>net&amp;")
    for part in ("#verdict", "#trust", "#bus-title", "#bus-about", ".facts"):
        assert MARKUP in page.text(part)
    for table, column in [("customers", "Customer"), ("weeks", "Bus"), ("advice", "Bus")]:
        assert page.rows(table)[0][column] == MARKUP
    assert page.rows("branches")[0]["Branch"] == f"Line.{MARKUP}"
    assert page.point_at(1)[0] == MARKUP
    page.js("Plotly.Fx.hover('profile', [{curveNumber: 1, pointNumber: 0}])")
    assert page.js("return document.querySelector('#profile .hovertext .line').textContent") == MARKUP
    assert page.count("main :is(b, i, img, script)") == 0


def test_thinned_run_shows_true_snapshots_and_every_extreme(tmp_path, open_page, monkeypatch):
    monkeypatch.setattr(packing, "MOST_VALUES", 18 * 2 * 4 * 22)
    head = uneven_head(24 * 21)
    head.loc[100:150, ["p_kw", "q_kvar"]] = np.nan
    run = make_run(tmp_path, head)
    page = open_page(page_of(run))
    assert "lowest and highest voltage in every day" in page.text()
    page.choose("B")
    true = run.voltages("B").query("phase == 2").set_index("time").resample("D")
    for name, values in [("Lowest", true.vm_volt.min()), ("Highest", true.vm_volt.max())]:
        drawn = np.array(page.traces("bus-chart", name)[1]["y"][::2], float)
        np.testing.assert_allclose(drawn, values, atol=0.0501)
    band = np.array(page.traces("bus-chart", "Band")[1]["y"], float)
    assert np.nanmin(band) == pytest.approx(true.vm_low_volt.min().min(), abs=0.1)
    assert np.nanmax(band) == pytest.approx(true.vm_high_volt.max().max(), abs=0.1)

    days = run.snapshots().dropna(subset="load_kw").set_index("time").groupby(lambda time: time.date())
    kept = sorted({*days.customer_min_volt.idxmin(), *days.customer_max_volt.idxmax()})
    assert page.find("#slider").get_attribute("max") == str(len(kept) - 1)
    page.slide(11)
    assert page.text("#moment").startswith(shown(kept[11]))
    assert page.point_at(place_of(run, "B")) == label_of(run, "B", kept[11])


def test_gaps_failures_and_a_clock_change(tmp_path, open_page):
    time = pd.date_range("2024-10-26 22:00", periods=12, freq="1h", tz="Europe/Zurich")
    head = uneven_head(12).assign(time=time)
    head.loc[1, ["p_kw", "q_kvar"]] = np.nan
    head.loc[8, ["p_kw", "q_kvar"]] = 900, 300
    run = make_run(tmp_path, head, timezone="Europe/Zurich", keep="customers", format="csv")
    assert (run.summary["gaps"], run.summary["failed"]) == (1, 1)
    page = open_page(page_of(run))
    for row, words in [
        (1, "26 Oct 2024, 23:00 CEST: no result (no head reading)"),
        (4, "27 Oct 2024, 02:00 CEST"),
        (5, "27 Oct 2024, 02:00 CET"),
        (8, f"no result ({run.snapshots().status[8]})"),
    ]:
        page.slide(row)
        assert words in page.text("#moment")
    (lowest,) = page.traces("extremes", "Lowest")
    assert [row for row, value in enumerate(lowest["y"]) if value is None] == [1, 8]
    assert lowest["x"][0] == "2024-10-26T22:00:00"

    page.slide(5)
    assert page.point_at(place_of(run, "D")) == label_of(run, "D", time[5])
    assert page.point_at(place_of(run, "Busbar"))[1] == "Phase 1: no value"
    page.choose("Busbar")
    assert "kept no series" in page.text("#bus-about")
    page.find("#period [value=whole]").click()
    page.find("#phase [value='2']").click()
    page.settle()
    true = run.bus_summary().query("bus == 'Busbar' and phase == 2").iloc[0]
    assert page.point_at(place_of(run, "Busbar"))[1:] == [
        f"Phase 2: {true.vm_min_volt:.1f} V to {true.vm_max_volt:.1f} V"
    ]


def test_summaries_of_one_balanced_snapshot_on_unrated_lines(tmp_path, open_page):
    master = MASTER.replace("normamps=200", "normamps=0")
    run = make_run(tmp_path, uneven_head(1), master, method="paper", balanced=True, keep="summaries")
    page, volt = open_page(page_of(run)), run.bus_summary().set_index("bus").vm_min_volt["C"]
    assert page.count("#slider") == 0
    assert page.point_at(place_of(run, "C"), click=True) == ["C", f"{volt:.1f} V to {volt:.1f} V"]
    page.wait(lambda: page.rows("bus-table")[0]["Lowest (V)"] == f"{volt:.1f}")
    assert page.count("#extremes .point") == 2
    assert [row["Peak loading (%)"] for row in page.rows("branches")[1:]] == ["–"] * 4  # noqa: RUF001


def test_nothing_solved(tmp_path, open_page):
    run = make_run(tmp_path, uneven_head(3, scale=8), MASTER.replace("length=0.10", "length=10"))
    assert run.summary["solved"] == 0
    page = open_page(page_of(run))
    assert page.text("#verdict h2") == "Cannot tell: no snapshot was solved."
    assert page.count("#map .point") == 5


def test_demo(tmp_path, open_page):
    summary = json.loads(cli("demo", "--out", tmp_path / "demo", "--json").stdout)
    page = open_page(tmp_path / "demo" / "report.html")
    assert "are synthetic" in page.text("header")
    assert page.text("#verdict h2") == summary["headline"]
    assert page.text("#bus-title").endswith(page.rows("customers")[0]["Bus"])
    assert summary["lowest_customer"]["customer"] in [row["Customer"] for row in page.rows("customers")]
    assert set(page.traces("map", "customers")[0]["marker"]["symbol"]) == {"circle", "triangle-up"}
