"""CURVE keys: 40 characters of Z85, alone or in a ZeroMQ certificate file."""

import os
import re
import struct
from pathlib import Path
from typing import Literal

from flickerd.errors import InputError

PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
MAX_FILE_BYTES = 65536
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def locate(key: str, base: Path) -> str:
    """A key as it is, or the path of a key file taken from `base`."""
    path = os.path.join(base, os.path.expanduser(key))
    return path if _names_file(key, path) else key


def public_key(key: str | os.PathLike[str]) -> bytes:
    """The public key given as Z85 text or as the path of its file."""
    if isinstance(key, str) and not _names_file(key, key):
        return _checked(key, f"the key {key!r}")
    return _read(Path(key), "public")


def key_pair(secret_file: str | os.PathLike[str]) -> tuple[bytes, bytes]:
    """The public and the secret key of a secret key file."""
    import zmq

    secret = _read(Path(secret_file), "secret")
    return zmq.curve_public(secret), secret


def generate(stem: Path) -> tuple[Path, Path]:
    """Writes a new public and a new secret key file, and returns their paths."""
    import zmq

    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_file, secret_file = (Path(f"{stem}{end}") for end in (PUBLIC_SUFFIX, SECRET_SUFFIX))
    section = f'curve\n    public-key = "{public}"\n'
    files = [
        (secret_file, 0o600, f'# Keep this file secret.\n{section}    secret-key = "{secret}"\n'),
        (public_file, 0o644, f"# A public key: give this file to the other end.\n{section}"),
    ]
    made = []
    for path, mode, text in files:
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                made.append(path)
                file.write(text)
        except OSError as error:
            for half in made:
                half.unlink()
            if isinstance(error, FileExistsError):
                raise InputError(
                    f"{path} exists, and a key is never overwritten. Choose another name."
                ) from None
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Name a directory that you can write to."
            ) from None
    return public_file, secret_file


def _names_file(key: str, path: str) -> bool:
    # A path of 40 characters is often good Z85 as well.
    return not _Z85_KEY.fullmatch(key) or key.endswith(PUBLIC_SUFFIX) or os.path.isfile(path)


def _read(path: Path, kind: Literal["public", "secret"]) -> bytes:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_FILE_BYTES).decode("utf-8-sig", "replace").strip()
    except (OSError, ValueError) as error:
        either = "a key of 40 characters or " if kind == "public" else ""
        raise InputError(
            f"Cannot read the {kind} key file {path}: {getattr(error, 'strerror', error)}. "
            f"Give {either}a file made by `flickerd keygen`."
        ) from None
    if _Z85_KEY.fullmatch(text):
        return _checked(text, str(path))
    found = re.search(rf"""^\s*{kind}-key\s*=\s*["']?([^"'\s]*)""", text, re.MULTILINE)
    if not found:
        suffix = PUBLIC_SUFFIX if kind == "public" else SECRET_SUFFIX
        raise InputError(
            f"{path} holds no {kind} key. Give the {suffix} file made by `flickerd keygen`."
        )
    return _checked(found[1], f"the key in {path}")


def _checked(key: str, what: str) -> bytes:
    from zmq.utils import z85

    try:
        if _Z85_KEY.fullmatch(key) and z85.decode(key.encode()):
            return key.encode()
    except struct.error:
        pass
    raise InputError(f"Cannot use {what}: it is not a CURVE key. Make one with `flickerd keygen`.")
