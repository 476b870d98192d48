"""Where the broker is, and how to log in. No message here repeats a URL or a password."""

import os
import re
import ssl
import urllib.parse

import attrs

import ex9000_async as ex

_URL = re.compile(
    r"(?P<scheme>mqtts?)://(?:(?P<user>[^\s:/]+)@)?"
    r"(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?|\[[0-9a-f:.]+\])(?::(?P<port>[0-9]{1,5}))?/?",
    re.IGNORECASE,
)
_LONGEST_FIELD = 65535


class BrokerError(ex.Ex9000Error):
    """The broker refuses the bridge, its certificate is not trusted, or the name is in use."""


@attrs.frozen(kw_only=True)
class Broker:
    """A broker's address and login."""

    host: str
    port: int
    user: str | None
    password: bytes | None = attrs.field(repr=False)
    tls: ssl.SSLContext | None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


class _TidySocket(ssl.SSLSocket):
    """Closes after a failed handshake, which paho leaves to the garbage collector."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def _trust(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """A context that verifies the certificate and the host's name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.sslsocket_class = _TidySocket
    if ca_file is None:
        context.load_default_certs()
        return context
    try:
        context.load_verify_locations(path := os.fspath(ca_file))
    except ssl.SSLError:
        raise ValueError(f"the CA file {path!r} holds no certificate in PEM form") from None
    except OSError as error:
        raise ValueError(f"cannot read the CA file {path!r}: {error.strerror}") from None
    return context


def locate(url: str, password: str | None, ca_file: str | os.PathLike[str] | None) -> Broker:
    """Check a broker's URL and login. Loading the trusted certificates blocks.

    Raises:
        ValueError: They are malformed or do not go together, or the CA file is unusable.
        TypeError: One has the wrong type.
    """
    if not isinstance(url, str):
        raise TypeError(f"the broker must be a URL as text, not {type(url).__name__}")
    if not isinstance(password, str | None):
        raise TypeError(f"the password must be text, not {type(password).__name__}")
    match = _URL.fullmatch(url.strip())
    if match is None and ":" in url.split("://", 1)[-1].rpartition("@")[0]:
        raise ValueError(
            "the broker's URL must not hold a password, since other users can see a command's "
            "arguments. Write mqtt://USER@HOST, and give the password apart from it"
        )
    if match is None or not 0 < int(match["port"] or 1) <= 65535:
        raise ValueError("the broker's URL must be mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS")
    secure = match["scheme"].lower() == "mqtts"
    user = match["user"] and urllib.parse.unquote(match["user"])
    secret = None if password is None else password.encode(errors="replace")
    if secret is not None and user is None:
        raise ValueError("a password needs a user name: write the broker as mqtt://USER@HOST")
    if max(len(secret or b""), 4 * len(user or "")) > _LONGEST_FIELD:
        raise ValueError("the user name or the password is too long for MQTT")
    if ca_file is not None and not secure:
        raise ValueError("a CA file goes with mqtts://, and mqtt:// would not be encrypted")
    return Broker(
        host=match["host"].strip("[]"),
        port=int(match["port"] or (8883 if secure else 1883)),
        user=user,
        password=secret,
        tls=_trust(ca_file) if secure else None,
    )
