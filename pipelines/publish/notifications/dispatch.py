"""Delivery of new events to each recipient, with persistent tracking of what was delivered.

Addresses hold credentials. The store identifies one only by a salted hash, and a warning by its position in the list.
"""

import contextlib
import datetime as dt
import hashlib
import json
import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field

from kilnledger.pipelines.publish import report_sync
from kilnledger.pipelines.publish.notifications import notification_events
from kilnledger.pipelines.storage.object_store import ObjectStore, encode_json, write_file_atomically
from kilnledger.pipelines.storage.published_state import State

NOTIFY_VARIABLE = "KILNLEDGER_NOTIFY"
MAX_FAILURE_REASONS = 20


@dataclass
class NotificationState:
    """The content of OUT/store/notified.json. If the file is lost, all open alerts are sent again."""

    salt: str = field(default_factory=lambda: secrets.token_hex(16))
    delivered: dict[str, notification_events.DeliveredEvents] = field(default_factory=dict)
    """The delivered events, by the hash of the recipient's URL."""

    def hash_address(self, secret_url: str) -> str:
        """Return the salted PBKDF2 hash of `secret_url`."""
        return hashlib.pbkdf2_hmac("sha256", os.fsencode(secret_url), str(self.salt).encode(), 10_000).hex()


def send_failure_notice(subject: str, reasons: Sequence[str]) -> list[str]:
    """Tell every recipient that `subject` could not run, and return the delivery failures.

    It reads no stored state, which may be the cause.
    """
    failures = []
    for address_number, address in enumerate(_list_addresses(), 1):
        from kilnledger.pipelines.publish.notifications.apprise_recipients import parse_recipients

        for recipient in parse_recipients(address):
            title = f"kilnledger: {subject} failed"
            failure_reason = recipient.deliver_message(title, reasons[:MAX_FAILURE_REASONS], "Results may be outdated.")
            if failure_reason:
                failures.append(f"Address {address_number} of {NOTIFY_VARIABLE} {failure_reason}.")
    return failures


def _list_addresses() -> list[str]:
    return list(dict.fromkeys(os.environ.get(NOTIFY_VARIABLE, "").split()))


def send_notifications(store: ObjectStore, today: dt.date) -> list[str]:
    """Notify every recipient, and return the failure messages. Undelivered events are retried on the next call."""
    addresses = _list_addresses()
    if not addresses:
        return []
    from kilnledger.pipelines.publish.notifications.apprise_recipients import parse_recipients

    path, notification_state, failures = store.root / "notified.json", NotificationState(), []
    with store.acquire_lock():
        with contextlib.suppress(FileNotFoundError, ValueError, TypeError, KeyError):
            stored = json.loads(path.read_bytes())
            notification_state = NotificationState(salt=stored["salt"], delivered=stored["told"])
        snapshot = notification_events.AlertSnapshot.from_state(State.load(store), today)
        link = f"Reports: {report_sync.get_report_url(store)}"
        for address_number, address in enumerate(addresses, 1):
            recipients = parse_recipients(address)
            for recipient_number, recipient in enumerate(recipients, 1):
                key = notification_state.hash_address(recipient.secret_url)
                delivered = notification_state.delivered.get(key)
                if not delivered:
                    # Release 0.2.0 tracked deliveries per address rather than per recipient.
                    delivered = notification_state.delivered.get(notification_state.hash_address(address), {})
                events, failure_reason = snapshot.select_new_events(delivered), None
                if events:
                    failure_reason = recipient.deliver_message(*notification_events.format_message(events), link)
                if failure_reason:
                    subject = f"Address {address_number} of {NOTIFY_VARIABLE}"
                    if len(recipients) > 1:
                        subject += f", recipient {recipient_number},"
                    failures.append(f"{subject} {failure_reason}. The next run tries again.")
                    continue
                updated = snapshot.mark_delivered(delivered)
                if updated != notification_state.delivered.get(key):
                    notification_state.delivered[key] = updated
                    content = encode_json({"salt": notification_state.salt, "told": notification_state.delivered})
                    write_file_atomically(path, content)
    return failures
