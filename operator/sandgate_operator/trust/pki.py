"""Making one set of keys and certificates, and telling when it is near its expiry."""

import datetime
from collections.abc import Mapping

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from sandgate import names

_CA_LIFE = datetime.timedelta(days=20 * 365)
_LEAF_LIFE = datetime.timedelta(days=365)
_ROTATE_BEFORE = datetime.timedelta(days=90)
# This is reached only if the operator was down for months. A leaf under the same authority is trusted
# already, so it is replaced with no rotation.
_RENEW_BEFORE = datetime.timedelta(days=30)
_SKEW = datetime.timedelta(hours=1)
_CA_NAME = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "sandgate")])

_SERVER, _CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH


def complete(stored: Mapping[str, bytes], *, service: str, now: datetime.datetime) -> dict[str, bytes]:
    """The stored material, with a new key or certificate for each that is missing or about to expire."""
    material = dict(stored)
    if "token.key" not in material:
        material["token.key"] = _key_pem(_new_key())
    new_ca = not {"ca.key", "ca.crt"} <= material.keys()
    if new_ca:
        material |= _authority(now)
    # Only the operator's certificate is good for a client, so one agent cannot command another.
    leaves = {"operator": (service, [_SERVER, _CLIENT]), "agent": (names.AGENT_TLS_NAME, [_SERVER])}
    for name, (host, purposes) in leaves.items():
        whole = {f"{name}.key", f"{name}.crt"} <= material.keys()
        if new_ca or not whole or _expiry_of(material[f"{name}.crt"]) - now < _RENEW_BEFORE:
            material[f"{name}.key"], material[f"{name}.crt"] = _leaf(material, host, purposes, now)
    return material


def is_due_for_rotation(material: Mapping[str, bytes], now: datetime.datetime) -> bool:
    return any(
        _expiry_of(material[f"{name}.crt"]) - now < _ROTATE_BEFORE for name in ("ca", "operator", "agent")
    )


def _expiry_of(certificate: bytes) -> datetime.datetime:
    return x509.load_pem_x509_certificate(certificate).not_valid_after_utc


def _authority(now: datetime.datetime) -> dict[str, bytes]:
    key = _new_key()
    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    certificate = (
        _builder(_CA_NAME, key, now, _CA_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_certificates, critical=True)
        .sign(key, hashes.SHA256())
    )
    return {"ca.key": _key_pem(key), "ca.crt": certificate.public_bytes(serialization.Encoding.PEM)}


def _leaf(
    material: Mapping[str, bytes], host: str, purposes: list[x509.ObjectIdentifier], now: datetime.datetime
) -> tuple[bytes, bytes]:
    signer = serialization.load_pem_private_key(material["ca.key"], password=None)
    if not isinstance(signer, ec.EllipticCurvePrivateKey):
        raise ValueError("ca.key is not an elliptic-curve key; remove it to have a new one made")
    key = _new_key()
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, host.partition(".")[0])])
    certificate = (
        _builder(subject, key, now, _LEAF_LIFE)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
        .sign(signer, hashes.SHA256())
    )
    return _key_pem(key), certificate.public_bytes(serialization.Encoding.PEM)


def _builder(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, now: datetime.datetime, life: datetime.timedelta
) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=_CA_NAME,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=(now - _SKEW).replace(tzinfo=None),
        not_valid_after=(now + life).replace(tzinfo=None),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
