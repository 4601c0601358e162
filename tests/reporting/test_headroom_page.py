"""The headroom report in a browser."""

import pytest

import dssrecon
from tests.studies.headroom.plain import case, head


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    return dssrecon.headroom(case(folder, head=head(247), report=True, impedance_percent=5), folder / "out")


def ask(page, **values):
    for name, value in values.items():
        events = "for (const kind of ['input', 'change']) one.dispatchEvent(new Event(kind))"
        page.js(f"const one = byId(arguments[0]); one.value = arguments[1]; {events}", name, value)
    return page.text("#answer")


def test_the_look_up_and_the_map(found, open_page):
    page, table = open_page(found.folder / "report.html"), found.customers().set_index("id")
    safe_kw, kw = table.loc["near", ["export_safe_kw", "export_kw"]]
    assert ask(page, who="NEAR", wanted=0.9 * safe_kw).startswith("Yes near (bus a, phase 1) can export")
    assert ask(page, wanted=(safe_kw + kw) / 2).startswith("Cannot tell")
    assert ask(page, wanted=1.1 * kw).startswith("No near")
    assert "stopped by the rating of Line.d" in ask(page, who="d", way="import")
    assert ask(page, who="nobody") == "No customer, meter or bus has that name."
    colours = page.js("return byId('map').data.find(trace => trace.customdata).marker.color")
    assert colours == pytest.approx(sorted(table.import_safe_kw, reverse=True), abs=0.1)


def test_the_remedies_are_in_words_and_the_page_can_be_made_again(found, open_page):
    (found.folder / "report.html").unlink()
    page = open_page(dssrecon.report(found.folder))
    assert page.text("#cures li").startswith("Lower the voltage by 4.8 % at the tap of Transformer.T (2 steps).")
    assert "--tap Transformer.T=-2" in page.text("#cures li")
    rows = page.rows("remedies")
    assert [row["Remedy"] for row in rows] == ["The feeder as it is", *found.remedies().remedy]
