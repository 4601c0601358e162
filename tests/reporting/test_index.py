"""The fleet's index page."""

import pytest

from dssrecon import InputError
from dssrecon.fleet.index import write_index
from dssrecon.fleet.table import failed_row, ranked, run_row, write_table
from tests.reporting.runs import make_run, tone_of, words_of

ODD = "north/<b>a #1?%20&amp; é"


def test_sorts_filters_and_links_a_large_fleet(tmp_path, open_page):
    run = make_run(tmp_path / "made", source_pu=0.88, method="paper")
    row, out = run_row(run), tmp_path / "fleet"
    run_lowest = run.customers().vm_volt.min()
    (out / ODD).parent.mkdir(parents=True)
    run.folder.rename(out / ODD)
    quiet = {"status": "ok", "outcome": "pass", "customers": 9, "customers_failing": 0}
    rows = {f"f{k}": quiet | {"loading_max_percent": 7919 * k % 49_997} for k in range(49_997)}
    rows |= {ODD: row, "=007": failed_row(["<img src=x> is missing."]), "NA": {"status": "pending"}}
    write_table(ranked(rows), out)

    page = open_page(write_index(out))
    assert (
        page.text("#verdict h2")
        == "Fail: of 50,000 feeders, 1 fails the voltage limits, 49,997 pass and 2 have no result."
    )
    first, second, *rest = page.rows("feeders")
    assert (first["Feeder"], first["Cause, or next step"]) == ("=007", "<img src=x> is missing.")
    assert (second["Feeder"], second["Limits"], second["Customers failing"]) == (ODD, "fail", "4")
    assert second["Lowest (V)"] == f"{run_lowest:.1f}"
    assert len(rest) == 48
    assert page.count("main :is(b, img)") == 0
    assert page.js("return [...document.links].map(link => link.href)") == [
        (out / ODD / "report.html").as_uri().replace("&", "%26")
    ]

    loading = f"th:nth-child({list(first).index('Peak loading (%)') + 1}) button"
    for expected in (["0", "1", "2"], ["49,996", "49,995", "49,994"]):
        page.find(loading).click()
        assert [row["Peak loading (%)"] for row in page.rows("feeders")[:3]] == expected
    page.find(".pager button:last-child").click()
    assert page.rows("feeders")[0]["Peak loading (%)"] == "49,946"
    page.find(".pager input").send_keys("pend")
    assert [row["Feeder"] for row in page.rows("feeders")] == ["NA"]


@pytest.mark.parametrize(
    ("second", "tone", "words"),
    [
        ({"status": "ok", "outcome": "pass"}, "pass", "Pass: every feeder meets the voltage limits."),
        (
            {"status": "ok", "outcome": "cannot tell"},
            "doubt",
            "Cannot tell: of 2 feeders, 1 cannot be told and 1 passes.",
        ),
        ({"status": "failed"}, "doubt", "Cannot tell: of 2 feeders, 1 passes and 1 has no result."),
    ],
)
def test_a_fleet_passes_only_if_every_feeder_does(tmp_path, second, tone, words):
    table = ranked({"a": {"status": "ok", "outcome": "pass", "stress_percent": 90}, "b": second})
    write_table(table, tmp_path)
    index = write_index(tmp_path)
    assert (tone_of(index), table.feeder[0]) == (tone, "a" if tone == "pass" else "b")
    assert words in words_of(index)


def test_a_missing_or_foreign_table_is_named(tmp_path):
    with pytest.raises(InputError, match=r"fleet\.csv: No such file"):
        write_index(tmp_path)
    (tmp_path / "fleet.csv").write_text("feeder,colour\na,red\n")
    with pytest.raises(InputError, match=r"fleet\.csv is damaged: it lacks the columns rank"):
        write_index(tmp_path)
