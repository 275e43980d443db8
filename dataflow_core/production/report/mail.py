"""A report as a mail, and sending it."""

from __future__ import annotations

import smtplib
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, make_msgid, parseaddr

from dataflow_core.definition.spec import check_mail_address
from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.job import Job
from dataflow_core.production.report.rendering import Report
from dataflow_core.production.settings import Smtp

_TIMEOUT = 30
_FIRST_PERMANENT_CODE = 500


def recipients_of(job: Job) -> list[str]:
    try:
        fallback = [check_mail_address(address) for address in job.settings.mail_to]
    except ValueError as error:
        raise DataFlowError(f"In DATAFLOW_MAIL_TO: {error}.") from None
    return list(dict.fromkeys(job.spec.production.recipients or fallback))


def compose(report: Report, sender: str, recipients: Sequence[str]) -> bytes:
    message = EmailMessage(policy.SMTP.clone(cte_type="7bit"))
    message["Subject"] = _one_line(report.subject)
    message["From"] = _one_line(sender)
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


def send(
    smtp: Smtp, sender: str, recipients: Sequence[str], message: bytes
) -> dict[str, tuple[bool, str]]:
    """Returns each recipient whom the server turned down: whether for good, and why."""
    host, port = smtp.address
    try:
        server = _connect(smtp)
        try:
            refused = server.sendmail(parseaddr(sender)[1], list(recipients), message)
        except smtplib.SMTPRecipientsRefused as error:
            refused = error.recipients
        finally:
            # The mail is accepted by now, and a fault in parting must not have it sent again.
            with suppress(OSError):
                server.quit()
    except (OSError, UnicodeError) as error:
        raise ServiceError(f"Cannot mail through {host}:{port}: {_why(error)}") from None
    return {
        address: (
            code >= _FIRST_PERMANENT_CODE and len(refused) < len(recipients),
            f"{host} refused {address}: {code} {reply.decode(errors='replace')}",
        )
        for address, (code, reply) in refused.items()
    }


def probe(smtp: Smtp) -> None:
    """Connect and log in, and send nothing."""
    try:
        _connect(smtp).quit()
    except (OSError, UnicodeError) as error:
        raise ServiceError(
            f"Cannot mail through {smtp.host}:{smtp.address[1]}: {_why(error)}"
        ) from None


def _connect(smtp: Smtp) -> smtplib.SMTP:
    # Given, since smtplib would otherwise ask a name server.
    name = socket.gethostname()
    context = ssl.create_default_context()
    server = (
        smtplib.SMTP_SSL(*smtp.address, name, timeout=_TIMEOUT, context=context)
        if smtp.security == "tls"
        else smtplib.SMTP(*smtp.address, name, timeout=_TIMEOUT)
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


def _why(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}). See SSL_CERT_FILE."
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return "it refused the login. Check DATAFLOW_SMTP_USER and DATAFLOW_SMTP_PASSWORD."
    if isinstance(error, smtplib.SMTPNotSupportedError):
        return f"{error} Check DATAFLOW_SMTP_SECURITY."
    if isinstance(error, UnicodeError):
        return "the login and the addresses must be ASCII."
    return f"{error}."


def _one_line(text: str) -> str:
    # The mail library would decode an encoded word, which can hide a line break.
    return " ".join(text.replace("=?", "= ?").split())
