"""Composes a report's mail, and sends it over SMTP."""

from __future__ import annotations

import smtplib
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, make_msgid, parseaddr
from typing import NamedTuple

from dataflow_core.definition.spec import check_mail_address
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.job import Job
from dataflow_core.production.report.rendering import Report
from dataflow_core.production.settings import Smtp

_TIMEOUT_SECONDS = 30
_FIRST_PERMANENT_CODE = 500


class DeliveryFailure(NamedTuple):
    """Why a recipient did not get a mail. Unless that is permanent, the next run tries again."""

    is_permanent: bool
    reason: str


def resolve_recipients(job: Job) -> list[str]:
    """Return the system's recipients or, if it names none, those of DATAFLOW_MAIL_TO, each once."""
    try:
        fallback = [check_mail_address(address) for address in job.settings.mail_to]
    except ValueError as error:
        raise DataFlowError(f"In DATAFLOW_MAIL_TO: {error}.") from None
    return list(dict.fromkeys(job.spec.production.recipients or fallback))


def compose_mail(report: Report, sender: str, recipients: Sequence[str]) -> bytes:
    """Return the report as a MIME message: text, HTML with its charts, and the CSV and JSON."""
    message = EmailMessage(policy.SMTP.clone(cte_type="7bit"))
    message["Subject"] = _safe_header(report.subject)
    message["From"] = _safe_header(sender)
    message["To"] = ", ".join(recipients) or "undisclosed-recipients:;"
    message["Date"] = formatdate(usegmt=True)
    message["Message-ID"] = make_msgid(domain="dataflow.invalid")
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(report.text)
    message.add_alternative(report.html(lambda name: f"cid:{name}@dataflow"), "html")
    page = message.get_body(("html",))
    for name, image in report.images.items():
        page.add_related(image, "image", "png", cid=f"<{name}@dataflow>", disposition="inline")  # type: ignore[union-attr]
    if report.differences:
        message.add_attachment(report.differences, "text", "csv", filename="differences.csv")
    message.add_attachment(report.json, "application", "json", filename="report.json")
    return message.as_bytes()


def send_mail(
    smtp: Smtp, sender: str, recipients: Sequence[str], message: bytes
) -> dict[str, DeliveryFailure]:
    """Send a message, and return the recipients whom the server refused.

    A refusal counts as permanent only if the server took the mail for someone else. If the server
    cannot be used at all, this raises `ServiceError`.
    """
    host, port = smtp.address
    try:
        server = _connect(smtp)
        try:
            refused = server.sendmail(parseaddr(sender)[1], list(recipients), message)
        except smtplib.SMTPRecipientsRefused as error:
            refused = error.recipients
        finally:
            # The mail is accepted by now, and a fault in closing must not have it sent again.
            with suppress(OSError):
                server.quit()
    except (OSError, UnicodeError) as error:
        raise ServiceError(
            f"Cannot mail through {host}:{port}: {_describe_smtp_error(error)}"
        ) from None
    return {
        address: DeliveryFailure(
            is_permanent=code >= _FIRST_PERMANENT_CODE and len(refused) < len(recipients),
            reason=f"{host} refused {address}: {code} {reply.decode(errors='replace')}",
        )
        for address, (code, reply) in refused.items()
    }


def check_smtp_login(smtp: Smtp) -> None:
    """Raise `ServiceError` unless the server takes a connection and the login. Send nothing."""
    try:
        _connect(smtp).quit()
    except (OSError, UnicodeError) as error:
        raise ServiceError(
            f"Cannot mail through {smtp.host}:{smtp.address[1]}: {_describe_smtp_error(error)}"
        ) from None


def _connect(smtp: Smtp) -> smtplib.SMTP:
    """Return a connection that is encrypted and logged in, as far as the settings ask for that."""
    # Given, since smtplib would otherwise ask a name server.
    local_hostname = socket.gethostname()
    context = ssl.create_default_context()
    server = (
        smtplib.SMTP_SSL(*smtp.address, local_hostname, timeout=_TIMEOUT_SECONDS, context=context)
        if smtp.security == "tls"
        else smtplib.SMTP(*smtp.address, local_hostname, timeout=_TIMEOUT_SECONDS)
    )
    try:
        if smtp.security == "starttls":
            server.starttls(context=context)
        if smtp.user:
            server.login(smtp.user, smtp.password or "")
    except BaseException:
        server.close()
        raise
    return server


def _describe_smtp_error(error: Exception) -> str:
    """Return the end of a sentence that says what went wrong, and which setting to check."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}). See SSL_CERT_FILE."
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return "it refused the login. Check DATAFLOW_SMTP_USER and DATAFLOW_SMTP_PASSWORD."
    if isinstance(error, smtplib.SMTPNotSupportedError):
        return f"{error} Check DATAFLOW_SMTP_SECURITY."
    if isinstance(error, UnicodeError):
        return "the login and the addresses must be ASCII."
    return f"{error}."


def _safe_header(text: str) -> str:
    """Return text on one line, so that it cannot add a header of its own."""
    # The mail library would decode an encoded word, which can hide a line break.
    return " ".join(text.replace("=?", "= ?").split())
