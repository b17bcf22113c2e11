"""TLS contexts from PEM files."""

import ssl
from pathlib import Path
from typing import NoReturn

from bassline.common.errors import InvalidError, reason


def server_context(
    certificate: Path | None, key: Path | None, client_ca: Path | None
) -> ssl.SSLContext | None:
    """None if no certificate is given. With `client_ca`, clients must show a certificate."""
    if certificate is None:
        if key or client_ca:
            raise InvalidError("a TLS key or client CA needs the server's certificate as well")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _load_identity(context, certificate, key)
    if client_ca is not None:
        _load_authority(context, client_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def client_context(
    ca: Path | None, certificate: Path | None, key: Path | None
) -> ssl.SSLContext | None:
    """None if no CA is given. The server's certificate must name the host that is dialled."""
    if ca is None:
        if certificate or key:
            raise InvalidError("a client certificate needs the target's CA as well; add --tls-ca")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    _load_authority(context, ca)
    if certificate is not None:
        _load_identity(context, certificate, key)
    elif key is not None:
        raise InvalidError("a TLS key needs its certificate; add --tls-cert")
    return context


def _load_identity(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    def refuse_password() -> NoReturn:
        raise InvalidError(f"{key or certificate} is encrypted; decrypt it with `openssl pkey`")

    try:
        context.load_cert_chain(certificate, key, refuse_password)
    except OSError as error:
        why = "they are not a matching pair in PEM" if _is_tls(error) else reason(error)
        raise InvalidError(
            f"cannot load the certificate {certificate} with the key {key or 'in it'}: {why}"
        ) from error


def _load_authority(context: ssl.SSLContext, ca: Path) -> None:
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        why = "it holds no certificate in PEM" if _is_tls(error) else reason(error)
        raise InvalidError(f"cannot load the CA {ca}: {why}") from error


def _is_tls(error: OSError) -> bool:
    return isinstance(error, ssl.SSLError)
