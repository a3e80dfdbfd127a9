"""Notification of new events to the recipients in KILNLEDGER_NOTIFY."""

from kilnledger.pipelines.publish.notifications.dispatch import send_failure_notice, send_notifications

__all__ = ["send_failure_notice", "send_notifications"]
