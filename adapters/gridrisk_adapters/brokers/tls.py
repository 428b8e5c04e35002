"""TLS contexts from PEM files."""

import ssl
from pathlib import Path

from gridrisk_engine.errors import refused_as


def context(
    place: str,
    ca_file: Path | None,
    cert_file: Path | None,
    key_file: Path | None,
    *,
    is_server: bool = False,
) -> ssl.SSLContext:
    """Return a TLS context. `place` names the section of the settings, for errors.

    A client always checks the server and its name. A server with a `ca_file` demands a client
    certificate.
    """
    purpose = ssl.Purpose.CLIENT_AUTH if is_server else ssl.Purpose.SERVER_AUTH
    with refused_as(f"{place}.ca_file: {ca_file}: cannot be used", OSError):
        tls = ssl.create_default_context(purpose, cafile=ca_file)
    if is_server and ca_file:
        tls.verify_mode = ssl.CERT_REQUIRED
    with refused_as(f"{place}.cert_file: {cert_file} and its unencrypted key cannot be used", OSError):
        if cert_file:
            # Given no password, OpenSSL would wait for one at the terminal.
            tls.load_cert_chain(cert_file, key_file, password="")
    return tls
