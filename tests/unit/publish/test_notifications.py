"""One message for a run, and only for what is new."""

import dataclasses
import datetime as dt
import io
import logging
from types import SimpleNamespace

import apprise
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.publish import notifications
from kilnledger.pipelines.publish.notifications.apprise_recipients import parse_recipients
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.plant import Plant, create_biomass_plant, join_lines
from support.webhook_server import SECRET, serve_webhook


@pytest.fixture
def webhook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serve_webhook() as server:
        monkeypatch.setenv("KILNLEDGER_NOTIFY", server.url)
        yield server


def pop_messages(server):
    messages = list(server.messages)
    server.messages.clear()
    return messages


def pop_single_message(server):
    (message,) = pop_messages(server)
    return message


def send_and_list_items(store, server, day):
    """Send the notifications that are due on `day`, and return the list items of the message, if any."""
    assert notifications.send_notifications(store, dt.date.fromisoformat(day)) == []
    if not server.messages:
        return []
    return [line for line in pop_single_message(server).splitlines() if line.startswith("- ")]


@pytest.fixture(scope="module")
def lifecycle(tmp_path_factory):
    """Take one year from blocked to withdrawn, and record the messages that each step sends."""
    portfolio = tmp_path_factory.mktemp("lifecycle")
    create_biomass_plant(portfolio, "suspect").set({"years.2021.baseline_evidence": None}).write()
    project = create_biomass_plant(portfolio)
    valid_csv = project.files["biomass.csv"]
    messages = {}
    with pytest.MonkeyPatch.context() as patched, serve_webhook() as server:
        patched.setenv("no_proxy", "127.0.0.1")
        patched.setenv("KILNLEDGER_NOTIFY", server.url)
        project.files["biomass.csv"] += "2021-07-01,X,lost\n"
        project.run()
        messages["blocked"] = pop_messages(server)
        project.run()
        messages["unchanged"] = pop_messages(server)
        project.files["biomass.csv"] = valid_csv
        project.run()
        messages["cleared"] = pop_messages(server)
        api.issue(portfolio, "boiler", 2021)
        messages["claimed"] = pop_messages(server)
        project.files["biomass.csv"] = valid_csv.replace("10000", "8000")
        project.run(reports=True)
        messages["restated"] = pop_messages(server)
        dashboard_html = (project.out / "reports/index.html").read_text("utf-8")
        api.withdraw(portfolio, "boiler", 2021, reason="Sent too early")
        messages["withdrawn"] = pop_messages(server)
    return SimpleNamespace(messages=messages, restated_dashboard_html=dashboard_html)


@pytest.mark.system
def test_notification_for_two_projects_is_one_message(lifecycle):
    (message,) = lifecycle.messages["blocked"]
    assert message.startswith("kilnledger: boiler, suspect\nboiler\n- 2021 blocked: exports/biomass.csv line 3")
    assert "suspect\n- 2021 to review: " in message


@pytest.mark.system
def test_notification_after_unchanged_rerun_is_not_sent(lifecycle):
    assert lifecycle.messages["unchanged"] == []


@pytest.mark.system
@pytest.mark.parametrize(
    ("step", "expected_text"),
    [
        ("cleared", "- 2021 cleared: it is no longer blocked.\n- 2021 ready to issue: 11,805 credits"),
        ("claimed", "boiler\n- 2021 claimed: "),
        ("restated", "2021 restated: Claimed with 11,805 credits. With the current files it earns 9,444"),
        ("restated", "debt: Owes 2,361 credits"),
        ("withdrawn", "- 2021 withdrawn: "),
    ],
    ids=["cleared", "claimed", "restated", "debt", "withdrawn"],
)
def test_notification_for_status_change_is_sent_once(lifecycle, step, expected_text):
    (message,) = lifecycle.messages[step]
    assert expected_text in message


@pytest.mark.system
def test_notification_for_one_changed_project_omits_unchanged_project(lifecycle):
    (message,) = lifecycle.messages["cleared"]
    assert "suspect" not in message.partition("Reports:")[0]


@pytest.mark.system
def test_dashboard_after_restatement_shows_debt(lifecycle):
    assert "owes 2,361" in lifecycle.restated_dashboard_html


def test_block_notification_repeats_only_for_new_cause(tmp_path, webhook):
    project = create_biomass_plant(tmp_path)
    project.files["biomass.csv"] += "2021-07-01,X,lost\n"
    project.run()
    pop_single_message(webhook)
    project.files["biomass.csv"] += "2021-07-02,Y,lost\n"
    project.run()
    assert webhook.messages == []
    project.set({"biomass.energy_tj_per_t": None}).run()
    assert "2021 blocked: " in pop_single_message(webhook)


@pytest.fixture(scope="module")
def failed_delivery(tmp_path_factory):
    """Run with a failing, a working and an invalid address, then run again once the first has recovered."""
    project = create_biomass_plant(tmp_path_factory.mktemp("delivery"))
    progress_messages = []
    root_logger = logging.getLogger()
    log_stream, original_level = io.StringIO(), root_logger.level
    handler = logging.StreamHandler(log_stream)
    with pytest.MonkeyPatch.context() as patched, serve_webhook() as failing, serve_webhook() as working:
        patched.setenv("no_proxy", "127.0.0.1")
        patched.setenv("KILNLEDGER_NOTIFY", f"{failing.url} {working.url} no-such-scheme://{SECRET}")
        root_logger.addHandler(handler)
        root_logger.setLevel(logging.DEBUG)
        try:
            failing.works = False
            result = project.run(progress=progress_messages.append)
            failing.works = True
            project.run()
        finally:
            root_logger.removeHandler(handler)
            root_logger.setLevel(original_level)
    return SimpleNamespace(
        result=result,
        output_directory=project.out,
        progress_messages=progress_messages,
        log_text=log_stream.getvalue(),
        recovered_server=failing,
        working_server=working,
    )


def test_failed_delivery_does_not_fail_run(failed_delivery):
    assert failed_delivery.result.ok


def test_failed_delivery_is_reported_by_address_index(failed_delivery):
    prefixes = [line[:30] for line in failed_delivery.progress_messages if "Address" in line]
    assert prefixes == [f"Address {index} of KILNLEDGER_NOTIFY" for index in (1, 3)]


def test_failed_delivery_is_retried_once_by_next_run(failed_delivery):
    (message,) = failed_delivery.working_server.messages
    assert failed_delivery.recovered_server.messages == [message]


def test_failed_delivery_does_not_leak_secret(failed_delivery):
    paths = [path for path in failed_delivery.output_directory.rglob("*") if path.is_file()]
    assert SECRET not in str(failed_delivery.progress_messages)
    assert SECRET not in failed_delivery.log_text
    assert [path for path in paths if SECRET.encode() in path.read_bytes()] == []


@pytest.fixture(scope="module")
def dated_notifications(tmp_path_factory):
    """Run a plant whose records stop on 2021-03-02, then record the items that are sent on later days."""
    plant = Plant(tmp_path_factory.mktemp("dated"))
    plant.files["calibrations.csv"] = join_lines("dataset,column,due,done,max_error_pct", "flare,ch4_pct,2021-06-01,,1")
    with pytest.MonkeyPatch.context() as patched, serve_webhook() as server:
        patched.setenv("no_proxy", "127.0.0.1")
        patched.setenv("KILNLEDGER_NOTIFY", server.url)
        plant.log("03-02 06:00", "03-02 18:00", "90,1000,5").run()
        run_message = pop_single_message(server)
        store = ObjectStore(plant.out)
        state = State.load(store)
        state.years_so_far["plant"]["about"]["crediting_end"] = "2021-12-31"
        dataclasses.replace(state).save(store, "test", [])
        items_by_day = {}
        for day in ("2021-03-16", "2021-03-17", "2021-04-02", "2021-06-01", "2021-06-02"):
            items_by_day[day] = send_and_list_items(store, server, day)
        (store.root / "notified.json").write_text("{")
        items_by_day["2022-01-01"] = send_and_list_items(store, server, "2022-01-01")
    return SimpleNamespace(run_message=run_message, items_by_day=items_by_day)


def test_notification_after_flame_out_reports_lost_tonnes(dated_notifications):
    expected_text = "flare losing tonnes: The flare lost 8 tCO2e in the 30 days to 2021-03-02"
    assert expected_text in dated_notifications.run_message


def test_stale_notification_after_14_days_is_not_sent(dated_notifications):
    assert dated_notifications.items_by_day["2021-03-16"] == []


def test_stale_notification_after_15_days_names_each_dataset(dated_notifications):
    assert dated_notifications.items_by_day["2021-03-17"] == [
        f"- stale: The {name} records stop on 2021-03-02. Send the later ones." for name in ("raw material", "flare")
    ]


@pytest.mark.parametrize(
    ("day", "expected_items"),
    [
        ("2021-04-02", ["- calibration due: The flare's methane analyser is due for calibration on 2021-06-01."]),
        ("2021-06-01", []),
        ("2021-06-02", ["- calibration due: The flare's methane analyser was due for calibration on 2021-06-01."]),
    ],
    ids=["60 days before", "due date", "overdue"],
)
def test_calibration_notification_is_sent_once_before_and_once_after_due_date(dated_notifications, day, expected_items):
    assert dated_notifications.items_by_day[day] == expected_items


def test_notification_after_crediting_end_with_corrupt_history_has_no_date_alert(dated_notifications):
    items = dated_notifications.items_by_day["2022-01-01"]
    assert [item for item in items if item.startswith(("- stale", "- calibration"))] == []


@pytest.fixture(scope="module")
def blocked_store(tmp_path_factory):
    """Eight blocked projects, of which one has a name and a cell that a chat service would act on."""
    portfolio = tmp_path_factory.mktemp("blocked")
    for name in ("@everyone *bold*", *(f"plant-{number}" for number in range(7))):
        project = create_biomass_plant(portfolio, name)
        project.files["biomass.csv"] += "2021-07-01,X,<!channel> [pay](http://x.invalid)\n"
        project.write()
    api.run(portfolio, reports=False)
    return ObjectStore(project.out)


@pytest.fixture
def send_to(blocked_store, webhook, monkeypatch):
    (blocked_store.root / "notified.json").unlink(missing_ok=True)

    def send(address):
        monkeypatch.setenv("KILNLEDGER_NOTIFY", address.format(f"127.0.0.1:{webhook.server_port}"))
        return notifications.send_notifications(blocked_store, dt.date(2022, 1, 1))

    return send


@pytest.mark.parametrize("option", ["", "?overflow=truncate"])
def test_message_over_service_limit_is_split_without_loss(send_to, webhook, monkeypatch, option):
    monkeypatch.setattr(type(apprise.Apprise.instantiate(webhook.url)), "body_maxlen", 500)
    webhook.max_message_length = 600
    assert send_to("json://{}/" + option) == []
    combined_text = "\n".join(webhook.messages)
    assert len(webhook.messages) > 2
    assert combined_text.count("2021 blocked") == 8
    assert "Reports: " in combined_text


@pytest.mark.parametrize(
    "address", ["ntfy://{}/live/dead?mode=private", "ntfy://{0}/dead?mode=private,ntfy://{0}/live?mode=private"]
)
def test_failing_recipient_causes_no_duplicate_for_others(send_to, webhook, address):
    for _ in range(2):
        (failure,) = send_to(address)
        assert "Address 1 of KILNLEDGER_NOTIFY, recipient" in failure
    assert webhook.recipients == ["live"]


def test_user_text_in_message_is_escaped(send_to, webhook):
    assert send_to("mmost://{}/token") == []
    combined_text = "\n".join(webhook.messages)
    assert [active for active in ("@everyone", "<!channel>", "*bold*", "[pay](") if active in combined_text] == []
    assert "@everyone *bold*" in combined_text.replace("\\", "").replace("\u200b", "")


def test_deliver_with_optional_url_and_http_500_reports_failure(webhook):
    webhook.works = False
    (recipient,) = parse_recipients(f"{webhook.url}?optional=yes")
    assert recipient.deliver_message("Title", ["Line"], "Link") is not None


def test_deliver_with_optional_url_and_http_200_succeeds(webhook):
    (recipient,) = parse_recipients(f"{webhook.url}?optional=yes")
    assert recipient.deliver_message("Title", ["Line"], "Link") is None
