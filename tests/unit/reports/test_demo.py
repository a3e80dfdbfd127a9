"""The demo, and its pages in a real browser."""

import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from playwright.sync_api import sync_playwright

from kilnledger.pipelines import api
from support.plant import query_warehouse

pytestmark = pytest.mark.system


def test_demo_portfolio_covers_versions_errors_periods_and_debt(demo):
    out = demo / "output"
    assert query_warehouse(out, "select distinct version from emission_reductions order by all") == [
        ("02",),
        ("04",),
        ("05",),
        ("early",),
    ]
    codes = query_warehouse(out, "select distinct code from findings where severity <> 'note' order by all")
    assert codes == [("cap_exceeded",), ("flare_gaps",), ("row_too_heavy",)]
    assert query_warehouse(out, "select project_id from emission_reductions where status = 'provisional'") == [
        ("boa-vista",)
    ]
    assert query_warehouse(out, "select count(*) from vintages where project_id = 'coconut-coast'") == [(5,)]
    assert query_warehouse(out, "select count(*) from restatements where credits < issued_credits") == [(1,)]
    assert query_warehouse(out, "select project_id, quantity from issuances where kind = 'record'") == [
        ("mata-alta", 5490)
    ]
    assert query_warehouse(out, "select distinct severity from findings where code = 'own_expectation'") == [("note",)]
    assert (out / "reports/serra-verde/2019/evidence/design.pdf").read_bytes().startswith(b"%PDF")
    assert query_warehouse(out, "select distinct annex from study_factors order by all") == [(1,), (3,)]


def test_demo_first_run_reports_no_unchanged_project(demo):
    assert "unchanged" not in (demo.parent / "demo-output.txt").read_text()


def test_demo_pages_open_without_errors_requests_dead_links_or_overflow(demo, tmp_path):
    demo = shutil.copytree(demo, tmp_path / "demo")
    api.issue(demo, "coconut-coast", "2020-03-31")
    with (demo / "projects/rice-husk/exports/biomass.csv").open("a") as export:
        export.write("2018-05-05,X1,70\n2019-05-05,X2,lost\n")
    api.run(demo)
    pending_paths, visited_paths, problems = [demo / "output/reports/index.html"], set(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 375, "height": 800})
        page.on("console", lambda message: problems.append(message.text))
        page.on("request", lambda request: request.is_navigation_request() or problems.append(request.url))
        while pending_paths:
            if (path := pending_paths.pop()) in visited_paths:
                continue
            visited_paths.add(path)
            page.goto(path.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= 375, path
            assert page.locator("h1").count() == 1
            assert page.locator("svg:not([aria-label])").count() == 0
            for link in map(urlsplit, page.eval_on_selector_all("a", "links => links.map(link => link.href)")):
                target = Path(unquote(link.path))
                assert (link.scheme, target.is_file()) == ("file", True), (path, link)
                if link.fragment and target.suffix != ".pdf":
                    assert target.read_text("utf-8").count(f' id="{link.fragment}"') == 1
                if target.suffix == ".html":
                    pending_paths.append(target)
    assert problems == []
    assert visited_paths == set(demo.glob("output/reports/**/*.html"))
