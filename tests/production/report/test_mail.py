"""A report is mailed once, over a safe connection, whatever the verdict and the data hold."""

import csv
import datetime as dt
import io
import ipaddress
import ssl

import pytest
from aiosmtpd.smtp import AuthResult
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from dataflow_core import DataFlowError
from tests import servers
from tests.site import DAY, rows

INTERVAL = "--start", DAY[0], "--end", DAY[1]


@pytest.fixture
def published_site(site, smtp):
    """A site that has published a day, and mails its reports to the test server."""
    site.write_config(recipients=["team@example.com"])
    site.set(**smtp.settings)
    site.fit()
    site.predict()
    return site


def self_signed_context(path):
    """Write a certificate for 127.0.0.1 and its key to `path`, and return its TLS context."""
    key, now = ec.generate_private_key(ec.SECP256R1()), dt.datetime.now(dt.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - dt.timedelta(1), now + dt.timedelta(1)
    )
    certificate = certificate.add_extension(address, False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + secret)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path)
    return context


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_mail_goes_only_over_a_verified_connection_with_a_login(
    published_site, tmp_path, monkeypatch, security
):
    def authenticator(server, session, envelope, mechanism, login):
        return AuthResult(success=login.password == b"open-sesame", handled=False)

    context = self_signed_context(tmp_path / "server.pem")
    options = {"tls_context": context, "require_starttls": True, "auth_required": True}
    if security == "tls":
        options = {"ssl_context": context, "auth_require_tls": False}
    server = servers.Smtp(authenticator=authenticator, **options)
    try:
        published_site.set(**server.settings | {"SMTP_SECURITY": security})
        published_site.set(SMTP_USER="me", SMTP_PASSWORD="wrong-word")
        assert "certificate is not trusted" in published_site.reconcile().mail_error
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "server.pem"))
        assert "refused the login" in published_site.reconcile().mail_error
        published_site.set(SMTP_PASSWORD="open-sesame")
        assert published_site.reconcile().mail_error is None
    finally:
        server.stop()
    (mail,) = server.mails
    assert mail["Subject"] == f"[match] {published_site.name}, 2024-01-08"
    kinds = {part.get_content_type() for part in mail.walk()}
    assert {"text/plain", "text/html", "image/png", "application/json"} <= kinds
    assert "wrong-word" not in str(published_site.query("SELECT * FROM dataflow_deliveries"))


def test_a_mail_that_failed_is_sent_later_and_never_twice(ledger, published_site, smtp):
    smtp.stop()
    failed = published_site.command("reconcile", *INTERVAL)
    smtp.start()
    assert (failed.code, "the next run sends it" in failed.err) == (2, True)
    assert [published_site.command("reconcile", *INTERVAL).code for _ in range(2)] == [0, 0]
    assert len(smtp.mails) == 1


def test_one_bad_address_does_not_hold_up_the_others(published_site, smtp):
    published_site.write_config(recipients=["gone@example.com", "team@example.com"])
    smtp.refused.add("gone@example.com")
    assert "refused gone@example.com" in published_site.reconcile().mail_error
    assert published_site.reconcile().mail_error is None
    assert [mail.delivered_to for mail in smtp.mails] == [["team@example.com"]]


def test_a_failed_verdict_is_mailed_and_so_is_a_reconciliation_that_could_not_run(
    published_site, smtp
):
    published_site.write_config(window=5, recipients=["team@example.com"])
    result = published_site.command("reconcile", *INTERVAL, "--json")
    assert (result.code, result.json["findings"][0]["cause"]) == (1, "config_changed")
    (published_site.folder / "data.csv").unlink()
    with pytest.raises(DataFlowError, match="no file"):
        published_site.reconcile()
    published_site.set(LEDGER_URL=f"postgresql://nobody@127.0.0.1:{servers.free_port()}/down")
    assert published_site.command("reconcile", *INTERVAL).code == 2
    subjects = [mail["Subject"] for mail in smtp.mails]
    assert [s.rpartition("(")[2] for s in subjects] == ["config changed)", *["could not run)"] * 2]


def test_users_text_stays_text(site, smtp):
    names = ["<script>alert(1)</script>", "=1+1", "a\r\nBcc: x@example.com"]
    site.rows = rows(entities=names)
    site.write_data()
    site.write_config(description="<img src=x>", recipients=["team@example.com"])
    site.set(**smtp.settings)
    site.fit()
    site.predict()
    site.write_data(
        site.rows.assign(x=site.rows["x"].where(site.rows["time"] != "2024-01-08 09:00Z", 1))
    )
    site.reconcile()
    (mail,) = smtp.mails
    page = mail.get_body(("html",)).get_content()
    assert "&lt;script&gt;" in page
    assert not any(["<script" in page, "<img src=x" in page, mail["Bcc"]])
    table = next(p for p in mail.walk() if p.get_filename() == "differences.csv")
    listed = csv.DictReader(io.StringIO(table.get_payload(decode=True).decode("utf-8-sig")))
    assert "'=1+1" in {row["entity"] for row in listed}
    assert ",'=1+1," in site.command("predictions", "--csv").out
