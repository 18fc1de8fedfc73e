"""Certificates for TLS on loopback."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from consumers.embedded import HOST


class IssuedCertificate(NamedTuple):
    file: Path
    file_with_key: Path
    name: x509.Name
    key: ec.EllipticCurvePrivateKey


def issue_certificate(folder, subject, issuer=None, is_authority=False):
    """Write a certificate for loopback, with no key usage. With no issuer it is self-signed."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string(f"CN={subject}")
    issuer_name, issuer_key = (issuer.name, issuer.key) if issuer else (name, key)
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer_name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
    )
    for extension in (
        x509.SubjectAlternativeName([x509.IPAddress(ip_address(HOST))]),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()),
    ):
        builder = builder.add_extension(extension, critical=False)
    if is_authority:
        builder = builder.add_extension(x509.BasicConstraints(True, None), critical=True)
    pem = serialization.Encoding.PEM
    public = builder.sign(issuer_key, hashes.SHA256()).public_bytes(pem)
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    issued = IssuedCertificate(folder / f"{subject}.crt", folder / f"{subject}.pem", name, key)
    issued.file.write_bytes(public)
    issued.file_with_key.write_bytes(private + public)
    return issued
