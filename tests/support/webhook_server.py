"""A web hook on loopback, for notifications."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

SECRET = "s3cr3t-t0ken"


class _WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        text = "\n".join(body[key] for key in ("title", "message", "text") if key in body)
        recipient = body.get("topic") or body.get("channel")
        accepted = self.server.works and recipient != "dead" and len(text) <= self.server.max_message_length
        if accepted:
            self.server.messages.append(text)
            self.server.recipients.append(recipient)
        self.send_response(200 if accepted else 500)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serve_webhook():
    """Yield a server with its `url` and the `messages` that it accepted.

    It returns HTTP 500 while `works` is False, for a message over `max_message_length`, and for the recipient `dead`.
    """
    with HTTPServer(("127.0.0.1", 0), _WebhookHandler) as server:
        server.messages, server.recipients, server.works, server.max_message_length = [], [], True, 100_000
        server.url = f"json://user:{SECRET}@127.0.0.1:{server.server_port}/{SECRET}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
