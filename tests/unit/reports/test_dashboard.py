"""The index page, from a state of 200 synthetic projects that were never calculated."""

import datetime as dt
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from kilnledger.pipelines.forecast.operator_alerts import Alert
from kilnledger.pipelines.publish import dashboard_data
from kilnledger.pipelines.storage import aggregation, period_results
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import summarize_result
from kilnledger.reports import dashboard_charts, portfolio_pages

TODAY = dt.date(2022, 7, 3)
HOSTILE = "<script>alert(1)</script> Carvoaria com um nome muito comprido de São João"


def build_head(project, year, status, reduction, impact_tco2e=None):
    stored = period_results.create_empty_result(project, year, ())
    credits = reduction if status in ("ok", "review") else None
    stored |= {"period_start": f"{year}-01-01", "period_end": f"{year}-12-31", "status": status}
    stored |= {"as_of": f"{year}-06-30", "period_ended": False} if status == "provisional" else {}
    stored["result"] = dict.fromkeys(aggregation.RESULT_FIGURES) | {"reduction_tco2e": reduction, "credits": credits}
    stored["result"]["withheld_credits"] = impact_tco2e
    stored["figures"] = {"estimate_tco2e": {"value": 1100}}
    if status in ("blocked", "review"):
        severity = status.removesuffix("ed")
        stored["findings"] = [
            {"severity": severity, "code": "x", "message": "Why.", "file": None, "tonnes_at_stake": impact_tco2e}
        ]
    return {"summary": summarize_result(stored, "record")}


@pytest.fixture(scope="module")
def dashboard():
    """Each earns 1,000 a year from 2013, and 500 so far in 2022. In 2021, p000 is blocked, and 19 need review."""
    state = State()
    for number, project in enumerate(f"p{n:03}" for n in range(200)):
        years = {year: build_head(project, year, "ok", 1000) for year in range(2013, 2022)}
        if not number % 10:
            years[2021] = build_head(project, 2021, *(("review", 1000, number) if number else ("blocked", None)))
        years[2022] = build_head(project, 2022, "provisional", 500)
        state.heads[project] = {str(year): summary for year, summary in years.items()}
        losses = {"flame_outs_30d_tco2e": 185 * (number == 7), "gaps_30d_tco2e": 0, "lost_30d_pct": 9}
        ahead = {"forecast_tco2e": 1008, "forecast_method": "Mean", "estimate_tco2e": 1100}
        state.years_so_far[project] = {
            "about": {"name": HOSTILE if number == 7 else project, "crediting_end": "2030-12-31"},
            "year": 2022,
            "last_day": "2022-12-31",
            "as_of": "2022-06-30",
            "blocked": False,
            "reason": None,
            "figures": {"reduction_tco2e": 500, "estimate_headroom_tco2e": 92, **ahead, **losses},
            "latest": {"flare": "2022-06-30"},
            "idle": [],
            "calibrations": [],
            "availability": [(97, 60, 0, -1, *[100] * 25)[(day * 7 + number) % 29] for day in range(365)],
        }
    return dashboard_data.build_dashboard(state, TODAY)


def test_dashboard_sums_credits_by_vintage_and_stage(dashboard):
    assert dashboard["vintages"][2021] == {
        "issued": 0,
        "claimed": 0,
        "ready": 180_000,
        "review": 19_000,
        "withheld": 1_900,
        "provisional": 0,
        "total": 200_900,
    }
    assert dashboard["vintages"][2022]["provisional"] == 100_000
    assert dashboard["credits"] == 1_799_000


def test_dashboard_alerts_are_sorted_by_impact(dashboard):
    assert [(alert.project_id, alert.kind, alert.impact_tco2e) for alert, *_ in dashboard["attention"][:4]] == [
        ("p000", "blocked", 1100),
        ("p190", "review", 190),
        ("p007", "flare", 185),
        ("p180", "review", 180),
    ]


def test_cumulative_chart_draws_no_line_across_blocked_year():
    series = {"final": [("2019-01-01", 0), ("2019-12-31", 100), ("2020-12-31", 100), ("2021-12-31", 200)]}
    chart = dashboard_charts.build_cumulative_chart(series, [("2020-01-01", "2020-12-31")])
    assert chart["paths"]["final"] == "M52 122L145.7 65M240 65L334 8"
    assert len(chart["blocked"]) == 1


def test_cumulative_chart_blocked_year_is_excluded(dashboard):
    assert {name: line[-1] for name, line in dashboard["projects"]["p000"]["cumulative"].items()} == {
        "final": ("2021-12-31", 8000),
        "so_far": ("2022-06-30", 8500),
        "forecast": ("2022-12-31", 9008),
        "estimate": ("2022-12-31", 9 * 1100),
    }


def test_message_containing_command_is_escaped_and_formatted_as_code(dashboard):
    alert = Alert("stale", "p000", None, "", "Run `kilnledger <diff>` now, for the 6` log.")
    page = portfolio_pages.render_portfolio_pages(
        dashboard | {"attention": [[alert]], "projects": {"p000": dashboard["projects"]["p000"]}}, {}
    )
    assert "Run <code>kilnledger &lt;diff&gt;</code> now, for the 6` log." in page["index.html"].decode()


@pytest.fixture(scope="module")
def index_url(dashboard, tmp_path_factory):
    path = tmp_path_factory.mktemp("dashboard") / "index.html"
    path.write_bytes(portfolio_pages.render_portfolio_pages(dashboard, {})["index.html"])
    return path.as_uri()


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, index_url):
    """The dashboard at a phone's width. Any console message or network request fails the test."""
    problems = []
    with browser.new_page(viewport={"width": 360, "height": 800}) as page:
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: request.is_navigation_request() or problems.append(request.url))
        page.goto(index_url)
        yield page
    assert problems == []


def list_visible_projects(page, selector=".plant"):
    return page.eval_on_selector_all(
        selector, "all => all.filter(element => element.checkVisibility()).map(element => element.dataset.project)"
    )


def test_calendar_aligns_days_with_weekdays():
    """Saturday and Sunday end one column, and Monday begins the next."""
    chart = dashboard_charts.build_calendar_chart([100, 100, 20], "2022-07-04")
    assert chart["paths"] == {"full": "M16 44h6v12h-6z", "little": "M22 14h6v6h-6z"}


@pytest.mark.system
@pytest.mark.parametrize("width", [360, 1280])
def test_dashboard_fully_expanded_fits_viewport_without_requests(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.locator(".alerts > li:visible").count() == 10
    assert page.locator(".plant summary b").nth(2).inner_text() == HOSTILE
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    assert page.locator("figure svg:visible").count() == 400
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.system
@pytest.mark.parametrize(("query", "expected"), [("P123", ["p123"]), ("joao sao", ["p007"]), ("nothing", [])])
def test_search_matches_id_or_name_without_case_or_accents(page, query, expected):
    page.get_by_label("Search", exact=True).fill(query)
    assert list_visible_projects(page) == expected
    assert page.locator("output").inner_text() == f"{len(expected)} of 200 projects"


@pytest.mark.system
def test_search_reveals_collapsed_alert(page):
    page.get_by_label("Search", exact=True).fill("p010")
    assert list_visible_projects(page, ".alerts > li") == ["p010"]


@pytest.mark.system
def test_state_filter_hides_other_projects_and_rows(page):
    page.locator("[name=state]").select_option("blocked")
    assert list_visible_projects(page) == ["p000"]
    assert list_visible_projects(page, "tr[data-state]") == []


@pytest.mark.system
@pytest.mark.parametrize(
    ("key", "expected"), [("project", ["p000", "p001"]), ("withheld", ["p190", "p180"]), ("name", ["p007", "p000"])]
)
def test_sort_reorders_projects(page, key, expected):
    page.locator("[name=sort]").select_option(key)
    assert list_visible_projects(page)[:2] == expected


@pytest.mark.system
def test_controls_work_by_keyboard_alone(page):
    page.get_by_text("Ledger of issuances").focus()
    page.keyboard.press("Tab")
    page.keyboard.type("p00\n")
    assert len(list_visible_projects(page)) == 10
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    assert list_visible_projects(page) == ["p000"]


@pytest.mark.system
def test_link_from_report_opens_its_project(page, index_url):
    page.goto(f"{index_url}#project-p123")
    expect(page.locator(".plant[open]")).to_have_attribute("data-project", "p123")


@pytest.mark.system
def test_dashboard_without_scripts_hides_controls_and_shows_projects(browser, index_url):
    with browser.new_page(java_script_enabled=False) as page:
        page.goto(index_url)
        assert page.locator("#controls").is_hidden()
        assert page.locator(".plant:visible").count() == 200
