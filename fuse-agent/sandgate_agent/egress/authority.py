"""A pod's own certificate authority, and the certificates under which its proxy ends TLS."""

import datetime
import functools
import ssl
import tempfile
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

_DAY = datetime.timedelta(days=1)
# An authority has to outlast its pod. Some clients refuse a server's certificate that lasts over 398 days.
_AUTHORITY_DAYS, _SERVER_DAYS = 3650, 30
_KEPT_CONTEXTS = 128


def create(pod_uid: str) -> bytes:
    """A new authority with its key, as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = _named(f"Sandgate pod {pod_uid[:36]}")
    usage = dict.fromkeys(
        ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement"), False
    )
    certificate = (
        _builder(name, name, key, days=_AUTHORITY_DAYS)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(
            x509.KeyUsage(
                digital_signature=True,
                key_cert_sign=True,
                crl_sign=True,
                encipher_only=False,
                decipher_only=False,
                **usage,
            ),
            critical=True,
        )
        .sign(key, hashes.SHA256())
    )
    return _pem(certificate, key)


def certificate_of(authority: bytes) -> bytes:
    """The part that a workspace may see."""
    return x509.load_pem_x509_certificate(authority).public_bytes(serialization.Encoding.PEM)


class Issuer:
    def __init__(self, authority: bytes, *, scratch: str) -> None:
        """`scratch` is a directory in memory: `ssl` loads a certificate only from a file."""
        key = serialization.load_pem_private_key(authority, password=None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self._key, self._name, self._scratch = key, x509.load_pem_x509_certificate(authority).subject, scratch
        self._kept = functools.lru_cache(_KEPT_CONTEXTS)(self._issue)

    def context(self, host: str, protocol: str | None) -> ssl.SSLContext:
        """A server's context for this name, which offers this one protocol."""
        return self._kept(host, protocol, time.time() // _DAY.total_seconds())

    def _issue(self, host: str, protocol: str | None, _day: float) -> ssl.SSLContext:
        key = ec.generate_private_key(ec.SECP256R1())
        # Python 3.13 and later insist on the key identifiers.
        certificate = (
            _builder(_named("Sandgate egress"), self._name, key, days=_SERVER_DAYS)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False
            )
            .sign(self._key, hashes.SHA256())
        )
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.set_alpn_protocols([protocol] if protocol else [])
        with tempfile.NamedTemporaryFile(dir=self._scratch) as file:
            file.write(_pem(certificate, key))
            file.flush()
            context.load_cert_chain(file.name)
        return context


def _named(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, *, days: int
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - _DAY, now + days * _DAY
    )
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _pem(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> bytes:
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem) + key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
