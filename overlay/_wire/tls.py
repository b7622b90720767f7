"""TLS 1.3 in which holding the overlay's key is the only identity. There is no server name and no ALPN.

Every member derives the same key and certificate from the secret, presents that certificate, and trusts no other:

- The Ed25519 seed is 32 bytes of HKDF-SHA256 of the secret, with no salt and the info `tightlink tls 1`.
- The certificate is X.509 v3 and self-signed, with no extensions and the serial number 1. Its subject and issuer
  are `CN=tightlink` as a UTF8String. It is valid from 1970-01-01 00:00:00 to 9999-12-31 23:59:59 UTC.
- As a test vector, the secret `000102...1f` gives tests/overlay/version-1-certificate.pem.

A server with a key asks for a client certificate, and a client that sends none is a guest. A guest does not check
the server's certificate. A server with no key presents a random one.
"""

import datetime
import os
import secrets
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from _tightlink.errors import FileError


class Identity:
    """A member's, or with no secret a guest's."""

    def __init__(self, secret: bytes | None) -> None:
        self.member = secret is not None
        # With no key a server still needs a certificate to encrypt with. Nobody trusts it.
        seed = HKDF(hashes.SHA256(), 32, salt=None, info=b"tightlink tls 1").derive(
            secret or secrets.token_bytes(32)
        )
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self._certificate = _certificate(self._key)
        self.client_context = self._client_context()
        self.server_context = self._server_context()
        self.handshake_lock = trio.Lock()

    def _client_context(self) -> ssl.SSLContext:
        context = _context(ssl.PROTOCOL_TLS_CLIENT)
        if self.member:
            self._present(context)
            context.load_verify_locations(cadata=self._certificate)
        else:
            context.verify_mode = ssl.CERT_NONE
        return context

    def _server_context(self) -> ssl.SSLContext:
        context = _context(ssl.PROTOCOL_TLS_SERVER)
        context.num_tickets = 0
        self._present(context)
        if self.member:
            context.load_verify_locations(cadata=self._certificate)
            context.verify_mode = ssl.CERT_OPTIONAL  # guests bring none; a wrong one still fails
        return context

    def _present(self, context: ssl.SSLContext) -> None:
        # The password, which stays in memory, protects the key on a system where it has to touch the disk.
        password = secrets.token_hex(32).encode()
        key = self._key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(password),
        )
        # `ssl` reads keys by file name only.
        for name_for in (_pipe, _temporary_file):
            with suppress(OSError), name_for(self._certificate.encode()) as public, name_for(key) as private:
                return context.load_cert_chain(public, private, password)
        raise FileError(
            "cannot hand the key to TLS: there is no /dev/fd and no writable temporary folder; "
            "mount /proc, or set TMPDIR"
        )


@contextmanager
def _pipe(data: bytes) -> Iterator[str]:
    """Linux and macOS have /dev/fd, and FreeBSD where fdescfs is mounted. `data` is less than a pipe holds."""
    reader, writer = os.pipe()
    with open(reader, "rb"):
        with open(writer, "wb") as file:
            file.write(data)
        yield f"/dev/fd/{reader}"


@contextmanager
def _temporary_file(data: bytes) -> Iterator[str]:
    with tempfile.NamedTemporaryFile(prefix="tightlink-") as file:
        file.write(data)
        file.flush()
        yield file.name


def _context(protocol: int) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    return context


def _certificate(key: Ed25519PrivateKey) -> str:
    """Every field is fixed, and Ed25519 signs deterministically, so all members get the same bytes."""
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "tightlink")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(1)
        .not_valid_before(datetime.datetime(1970, 1, 1))  # a host with no clock battery is still a member
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59))
        .sign(key, None)
    )
    return certificate.public_bytes(serialization.Encoding.PEM).decode()
