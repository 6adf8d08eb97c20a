"""Hands one message to a mail server or to a webhook."""

import base64
import json
import os
import smtplib
import socket
import ssl
import urllib.error
import urllib.request
from collections.abc import Collection
from email.message import EmailMessage
from email.utils import formatdate, getaddresses, make_msgid
from html import escape
from http.client import InvalidURL
from typing import Any
from urllib.parse import unquote_to_bytes, urlsplit

from api.nightly.settings import Email, Webhook

_TIMEOUT_S = 20
# How the names of the hosts that take each format end.
_HOSTS = {
    "slack": (".hooks.slack.com", ".hooks.slack-gov.com"),
    "teams": (".webhook.office.com", ".logic.azure.com", ".powerplatform.com"),
}
# Teams takes 28 kB in all, and a character can take twelve bytes of JSON.
_LONGEST_CHAT_TEXT = 2000


def recipients(email: Email) -> list[str]:
    """Return the bare addresses that mail goes to."""
    return [address for _, address in getaddresses(list(email.to))]


def port_of(email: Email) -> int:
    """Return the port that was set, or else the usual one for the kind of security."""
    return email.port or (465 if email.security == "tls" else 587)


def send_email(email: Email, body: dict[str, Any], to: Collection[str]) -> dict[str, str]:
    """Send the message to these addresses, and return the server's answer for each that it refused."""
    message = EmailMessage()
    message["Subject"] = " ".join(body["subject"].split())
    message["From"], message["To"] = email.sender, ", ".join(email.to)
    message["Date"] = formatdate()
    message["Message-ID"] = make_msgid(domain=email.sender.rpartition("@")[2].strip(">"))
    message.set_content(body["text"])
    context, port = ssl.create_default_context(), port_of(email)
    with (
        smtplib.SMTP_SSL(email.server, port, email.hello, timeout=_TIMEOUT_S, context=context)
        if email.security == "tls"
        else smtplib.SMTP(email.server, port, email.hello, timeout=_TIMEOUT_S)
    ) as server:
        if not email.hello and server.sock:
            server.local_hostname = _own_name(server.sock)
        if email.security == "starttls":
            server.starttls(context=context)
        if email.user:
            server.login(email.user, os.environ.get("GAUGEBOOK_SMTP_PASSWORD", ""))
        try:
            refused = server.send_message(message, to_addrs=list(to))
        except smtplib.SMTPRecipientsRefused as error:
            # Nothing was sent, so this holds too for any whom the server had accepted before it gave up.
            refused = dict.fromkeys(to, (421, b"not sent")) | error.recipients
    return {address: f"{code} {text.decode(errors='replace')}" for address, (code, text) in refused.items()}


def _own_name(connection: socket.socket) -> str:
    """Return this host's full name, or else its address in brackets. Relays refuse `localhost` and bare names."""
    name = socket.getfqdn()
    if "." in name and not name.startswith("localhost") and not name.endswith((".arpa", ".localdomain")):
        return name
    address = connection.getsockname()[0]
    return f"[IPv6:{address}]" if ":" in address else f"[{address}]"


def payload(webhook: Webhook, body: dict[str, Any]) -> dict[str, Any]:
    """Return the JSON to post: in the format that was set, or else the one that the address's host takes."""
    host = f".{urlsplit(webhook.url).hostname}"
    of_host = next((name for name, ends in _HOSTS.items() if host.endswith(ends)), "json")
    format = webhook.format or of_host
    if format == "json":
        return body
    text = body["text"][:_LONGEST_CHAT_TEXT] + "…" * (len(body["text"]) > _LONGEST_CHAT_TEXT)
    if format == "slack":
        # Unescaped, a file called <!channel> would ring everyone.
        return {"text": escape(f"{body['subject']}\n{text}", quote=False), "mrkdwn": False}
    # Unlike a TextBlock, a TextRun is not read as Markdown.
    runs = [
        {"text": body["subject"], "weight": "Bolder"},
        *({"text": line} for line in text.splitlines() if line),
    ]
    card = {
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", **run}]} for run in runs],
    }
    return {
        "type": "message",
        "attachments": [{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}],
    }


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Treats a redirect as a failure: a redirected POST arrives as an empty GET, which would pass for a delivery."""

    def redirect_request(self, *_: Any) -> None:
        """Return None, which makes urllib raise the redirect as an error."""
        return


def post(webhook: Webhook, body: dict[str, Any]) -> None:
    """Post the message. A user and password in the address go as Basic authentication. No error quotes the address."""
    try:
        url, headers = urlsplit(webhook.url), {"Content-Type": "application/json"}
        credentials, _, host = url.netloc.rpartition("@")
        if credentials:
            user, _, password = credentials.partition(":")
            pair = unquote_to_bytes(f"{user}:{password}")
            headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        content = json.dumps(payload(webhook, body)).encode()
        request = urllib.request.Request(url._replace(netloc=host).geturl(), content, headers)
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_S).close()
    except urllib.error.HTTPError as error:
        error.close()
        raise OSError(f"the webhook answered {error.code}") from None
    except (InvalidURL, ValueError) as error:
        if isinstance(error, OSError):  # a certificate that does not verify is both
            raise
        raise OSError(
            "the webhook's url is not a valid address; write a space, / or # in a password as %20, %2F or %23"
        ) from None
