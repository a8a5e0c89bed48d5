"""TLS towards monitors and towards the receiver."""

import ipaddress
import ssl
from pathlib import Path

from hemo_client.connections import Tls
from hemo_client.gateway.errors import GatewayError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def listening_context(files: Tls) -> ssl.SSLContext:
    """With `ca`, a monitor must show a certificate that it signed."""
    if files.cert is None:
        raise GatewayError("TLS needs the gateway's certificate. Give --listen-cert.")
    context = _loaded(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), files)
    context.verify_mode = ssl.CERT_REQUIRED if files.ca else ssl.CERT_NONE
    return context


def calling_context(files: Tls) -> ssl.SSLContext:
    context = _loaded(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), files)
    if files.ca is None:
        context.load_default_certs()
    return context


def _loaded(context: ssl.SSLContext, files: Tls) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        if files.ca is not None:
            context.load_verify_locations(files.ca)
        if files.cert is not None:
            context.load_cert_chain(files.cert, files.key, password="")  # Never ask at a prompt.
    except OSError as error:
        names = ", ".join(str(Path(one)) for one in (files.ca, files.cert, files.key) if one)
        raise GatewayError(
            f"Cannot load {names}: {error.strerror}. Give PEM files, and the certificate's own key."
        ) from None
    return context
