"""Writes a public key and a token for each algorithm, made by PyJWT, into the folder given."""

import sys
from pathlib import Path

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

folder = Path(sys.argv[1])
shared = rsa.generate_private_key(65537, 2048)
keys = {f"{family}{bits}": shared for family in ("RS", "PS") for bits in (256, 384, 512)} | {
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
    "ES512": ec.generate_private_key(ec.SECP521R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}
claims = {"sub": "7", "exp": 4_000_000_000}
for algorithm, key in keys.items():
    form = PublicFormat.PKCS1 if algorithm == "RS384" else PublicFormat.SubjectPublicKeyInfo
    (folder / f"{algorithm}.pem").write_bytes(key.public_key().public_bytes(Encoding.PEM, form))
    (folder / f"{algorithm}.token").write_text(jwt.encode(claims, key, algorithm))
for algorithm in ("HS256", "HS384", "HS512"):
    (folder / f"{algorithm}.token").write_text(jwt.encode(claims, "s" * 64, algorithm))
