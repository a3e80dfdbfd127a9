"""Every state on every surface. A project is named for its state, and a tonne of its biomass earns 1.1805 credits."""

import contextlib
import datetime as dt
import io
import json
import zipfile

import lxml.html
import openpyxl
import pypdf
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.publish.notifications import notification_events
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.plant import create_biomass_plant, join_lines, query_warehouse

TODAY = dt.date.today()
STATES = {
    # project: (tonnes, state, label, quantity)
    "blocked": (100, "blocked", "Blocked", None),
    "provisional": (200, "provisional", "Provisional", None),
    # With no calibration log, 2% of 1,000 t is suspect: 980 × 1.1805 = 1,156.89, of 1,180.5.
    "review": (1000, "review", "In review", 1156),
    "ready": (2000, "ready", "Ready to issue", 2361),
    "claimed": (3000, "claimed", "Claimed", 3541),
    "issued": (4000, "issued", "Issued", 4722),
    "partly-issued": (5000, "partly_issued", "Issued in part", 5000),
    "rejected": (6000, "rejected", "Rejected", 0),
    "restated": (7000, "restated", "Restated", 8263),
    "history": (8000, "issued", "Issued", 9400),
    "broken": (9000, "restated", "Restated", 10624),
}
each_project = pytest.mark.parametrize("project", STATES)


class Portfolio:
    def __init__(self, directory, run_output):
        self.directory, self.out, self.run_output = directory, directory / "output", run_output
        self.dashboard = self.read_page("index.html")

    def get_path(self, project, name):
        (year_directory,) = (self.out / "reports" / project).iterdir()
        return year_directory / name

    def read_page(self, path):
        return lxml.html.fromstring((self.out / "reports" / path).read_bytes())

    def read_cover(self, project, name="report.html"):
        headline = self.read_page(self.get_path(project, name)).find_class("headline")[0]
        return [(figure.findtext("dt"), figure.findtext("dd").strip()) for figure in headline][1:]

    def read_alerts(self, project):
        items = self.dashboard.xpath("//ul[@class='alerts']/li[@data-project=$project]", project=project)
        return {item.find_class("tag")[0].text: item.text_content() for item in items}


def capture_cli(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main([*map(str, arguments)])
    return output.getvalue()


def format_quantity(quantity):
    return "–" if quantity is None else f"{quantity:,}"


@pytest.fixture(scope="module")
def portfolio(tmp_path_factory):
    directory, plants = tmp_path_factory.mktemp("states"), {}
    for name, (tonnes, *_) in STATES.items():
        plants[name] = create_biomass_plant(directory, name)
        plants[name].files["biomass.csv"] = join_lines("date,mass_t", f"2021-06-01,{tonnes}")
    start = (TODAY - dt.timedelta(5)).replace(day=1)
    plants["provisional"] = create_biomass_plant(directory, "provisional", (start.year,)).set(
        {"crediting_start": start, "year_starts": f"{start:%m-%d}", "crediting_end": start + dt.timedelta(300)}
    )
    plants["provisional"].files["biomass.csv"] = join_lines("date,mass_t", f"{start},200")
    plants["blocked"].files["biomass.csv"] += "2021-07-01,lost\n"
    del plants["review"].files["calibrations.csv"]
    for name, registry_quantity in {"issued": 4722, "partly-issued": 5000, "rejected": 0}.items():
        api.issue(plants[name].write().portfolio, name, 2021)
        api.record(directory, name, 2021, quantity=registry_quantity)
    for name in ("claimed", "restated", "broken"):
        api.issue(plants[name].write().portfolio, name, 2021)
    plants["restated"].files["biomass.csv"] = join_lines("date,mass_t", "2021-06-01,6900")
    plants["broken"].files["biomass.csv"] += "2021-07-01,#REF!\n"
    api.record(plants["history"].write().portfolio, "history", 2021, quantity=9400)
    for plant in plants.values():
        plant.write()
    return Portfolio(directory, capture_cli("run", directory, "--workers", 1))


@pytest.fixture(scope="module")
def year_results(portfolio):
    return {year.project_id: year for year in api.run(portfolio.directory).years}


@pytest.fixture(scope="module")
def status_output(portfolio):
    return capture_cli("status", portfolio.directory, "--workers", 1)


@each_project
def test_api_result_has_state_and_quantity(year_results, project):
    _, state, _, quantity = STATES[project]
    assert (year_results[project].state, year_results[project].quantity) == (state, quantity)


@each_project
def test_run_table_has_state(portfolio, project):
    (row,) = [line for line in portfolio.run_output.splitlines() if line.startswith(f"{project} ")]
    assert f"  {STATES[project][2].lower()}" in row


@pytest.mark.parametrize("project", [name for name in STATES if name != "provisional"])
def test_status_lists_ended_year_under_its_state(status_output, project):
    (section,) = [text for text in status_output.split("\n\n") if text.startswith(f"{project}:")]
    assert f"  {STATES[project][2]:<16}2021" in section


@each_project
@pytest.mark.parametrize("table", ["emission_reductions", "vintages", "period_states"])
def test_warehouse_table_has_state(portfolio, project, table):
    rows = query_warehouse(portfolio.out, f"select state from {table} where project_id = '{project}'")
    assert rows == [(STATES[project][1],)]


@each_project
def test_warehouse_has_quantity(portfolio, project):
    rows = query_warehouse(portfolio.out, f"select quantity from period_states where project_id = '{project}'")
    assert rows == [(STATES[project][3],)]


@each_project
def test_dashboard_has_state_and_quantity(portfolio, project):
    _, _, label, quantity = STATES[project]
    (row,) = portfolio.dashboard.get_element_by_id(f"project-{project}").findall(".//tbody/tr")
    assert (row.find_class("state")[0].text, row.findtext("td/b")) == (label, format_quantity(quantity))


@each_project
def test_report_cover_has_state_and_quantity(portfolio, project):
    _, _, label, quantity = STATES[project]
    assert [value for _, value in portfolio.read_cover(project)] == [format_quantity(quantity), label]


@each_project
def test_pdf_cover_has_state(portfolio, project):
    cover = pypdf.PdfReader(portfolio.get_path(project, "report.pdf")).pages[0].extract_text()
    assert f"{format_quantity(STATES[project][3])} {STATES[project][2]}" in " ".join(cover.split())


@each_project
def test_workbook_has_state(portfolio, project):
    workbook = openpyxl.load_workbook(portfolio.get_path(project, "calculation.xlsx"))
    assert f"State: {STATES[project][2]}." in workbook.worksheets[0]["A2"].value


@each_project
def test_result_json_has_state(portfolio, project):
    state = json.loads(portfolio.get_path(project, "result.json").read_bytes())["state"]
    assert (state["name"], state["quantity"]) == (STATES[project][1], STATES[project][3])


@pytest.mark.parametrize(
    ("project", "label"),
    [
        ("ready", "Credits"),
        ("claimed", "Credits claimed"),
        ("restated", "Credits claimed"),
        ("issued", "Issued by a registry"),
        ("history", "Issued by a registry"),
    ],
)
def test_report_cover_says_issued_only_after_registry_decision(portfolio, project, label):
    assert portfolio.read_cover(project)[0][0] == label


def test_pack_report_after_registry_decision_is_still_a_claim(portfolio):
    ((pack,),) = query_warehouse(portfolio.out, "select pack from issuances where project_id = 'issued' and pack <> ''")
    with zipfile.ZipFile(portfolio.out / pack) as archive:
        (name,) = [name for name in archive.namelist() if name.endswith("result.json")]
        assert json.loads(archive.read(name))["state"]["name"] == "claimed"


def test_restatement_cover_is_restated_with_current_credits(portfolio):
    cover = portfolio.read_cover("restated", "restatement/report.html")
    assert [value for _, value in cover] == ["8,145", "Restated"]


def test_dashboard_headline_separates_issued_claimed_ready_and_withheld(portfolio):
    headline = portfolio.dashboard.find_class("headline")[0]
    assert {figure.findtext("dt"): figure.findtext("dd").strip() for figure in headline[:4]} == {
        "Issued by a registry": f"{4722 + 5000 + 9400:,}",
        "Claimed": f"{3541 + 8263 + 10624:,}",
        "Ready to issue": "2,361",
        "Withheld": "24",
    }


def test_dashboard_ready_table_omits_year_in_review(portfolio):
    assert portfolio.dashboard.xpath("//div[@aria-label='Ready to issue']//tr/@data-project") == ["ready"]


def test_rejected_claim_raises_alert(portfolio):
    assert list(portfolio.read_alerts("rejected")) == ["rejected"]


def test_blocked_claim_alert_has_its_line_and_no_debt_advice(portfolio):
    alerts = portfolio.read_alerts("broken")
    assert set(alerts) == {"blocked", "restated"}
    assert "biomass.csv line 3" in alerts["blocked"]


def test_blocked_claim_report_banner_has_its_line(portfolio):
    page = portfolio.read_page(portfolio.get_path("broken", "report.html"))
    assert "biomass.csv line 3" in page.find_class("banner")[0].text


def test_validation_page_links_each_blocked_year(portfolio):
    links = portfolio.read_page("validation.html").xpath("//section[@id='blocked']//a/@href")
    assert sorted(links) == ["blocked/2021/report.html", "broken/2021/restatement/report.html"]


@pytest.mark.parametrize("name", ["report.html", "restatement/report.html"])
def test_report_links_back_to_dashboard(portfolio, name):
    path = portfolio.get_path("restated", name)
    (href,) = portfolio.read_page(path).xpath("//nav[@aria-label='Portfolio']/a/@href")
    assert (path.parent / href).resolve() == portfolio.out / "reports/index.html#project-restated"


@pytest.mark.parametrize(
    ("project", "expected"),
    [
        ("blocked", "2021 blocked: "),
        ("review", "2021 to review, 24 credits withheld: "),
        ("ready", "2021 ready to issue: 2,361 credits"),
        ("claimed", "2021 claimed: Revision 1 claims 3,541 credits"),
        ("partly-issued", "2021 recorded: The registry issued 5,000 credits"),
        ("issued", "2021 recorded: The registry issued 4,722 credits"),
        ("rejected", "2021 rejected: "),
        ("restated", "2021 restated: "),
    ],
)
def test_notification_has_state(portfolio, project, expected):
    snapshot = notification_events.AlertSnapshot.from_state(State.load(ObjectStore(portfolio.out)), TODAY)
    events = snapshot.select_new_events({notification_events.LEDGER_OFFSET_KEY: 0})
    assert any(event.line.startswith(expected) for event in events if event.project_id == project)
