"""Parsing of Apprise URLs into recipients, and delivery of a message to one recipient."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apprise
from apprise.conversion import text_to_markdown
from apprise.plugins import url_to_dict
from apprise.utils.parse import parse_urls

MARKDOWN_ONLY_SERVICES = frozenset({"Discord", "Flock", "Fluxer", "Guilded", "Mattermost", "Revolt", "Zulip"})
"""Chat services that interpret Markdown even in a plain-text message."""
_MENTION_PATTERN = re.compile(r"(?<!\w)@(?=\w)|<(?=[!@#]|\w+:)")
"""Matches the start of @everyone, <!channel> or a masked link."""
_ZERO_WIDTH_SPACE = "\u200b"


@dataclass(frozen=True)
class Recipient:
    """One mailbox, chat or device. Each is notified independently, so one failure does not delay the others."""

    secret_url: str
    """The URL, which holds credentials and must never be displayed or stored."""
    service: Any
    """The Apprise plugin, or None if Apprise does not recognize the URL."""

    def deliver_message(self, title: str, lines: Sequence[str], link: str) -> str | None:
        """Send the message, split if it exceeds the service's limit. Return the failure reason, or None."""
        if self.service is None:
            return "is not a URL that Apprise knows"
        # A service with a line limit would drop the remaining lines.
        separator = " " if self.service.body_max_line_count else "\n"
        body = separator.join([*map(self._escape_line, lines), link])
        try:
            with _suppress_apprise_output():
                self.service.overflow_mode = apprise.OverflowMode.SPLIT
                # Apprise reports a failed delivery to an optional service as a success.
                self.service.optional = False
                sender = apprise.Apprise(self.service)
                is_sent = sender.notify(
                    body=body, title=self._escape_line(title), body_format=apprise.NotifyFormat.TEXT
                )
        except Exception as error:
            return f"could not be reached ({type(error).__name__})"
        return None if is_sent else "did not take the message"

    def _escape_line(self, line: str) -> str:
        """Escape mentions and Markdown. Apprise escapes text only when it sends markup, and never escapes mentions."""
        line = _MENTION_PATTERN.sub(rf"\g<0>{_ZERO_WIDTH_SPACE}", line.encode(errors="replace").decode())
        is_sent_plain = self.service.resolve_format(apprise.NotifyFormat.TEXT) == apprise.NotifyFormat.TEXT
        if is_sent_plain and str(self.service.service_name) in MARKDOWN_ONLY_SERVICES:
            return str(text_to_markdown(line))
        return line


def parse_recipients(address: str) -> list[Recipient]:
    """Return the recipients of `address`, which may be several comma-separated URLs with several targets each."""
    with _suppress_apprise_output():
        return [recipient for url in parse_urls(address) or [address] for recipient in _split_url_targets(url)]


def _split_url_targets(url: str) -> list[Recipient]:
    try:
        plugin = apprise.Apprise.instantiate(url)
        targets = (url_to_dict(url) or {}).get("targets")
        if plugin is None or not isinstance(targets, list) or len(plugin) < 2 or len(targets) < 2:
            return [Recipient(url, plugin)]
        services = {target: apprise.Apprise.instantiate(url_to_dict(url) | {"targets": [target]}) for target in targets}
    except Exception:
        return [Recipient(url, None)]
    return [Recipient(f"{url} {target}", service) for target, service in services.items()]


@contextlib.contextmanager
def _suppress_apprise_output() -> Iterator[None]:
    """Disable logs and warnings, in which Apprise and its dependencies quote URLs that hold credentials."""
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
