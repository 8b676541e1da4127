"""The container: a tree of plain values and arrays in one .npz, with no pickle."""

import errno
import io
import json
import math
import os
import shutil
import tokenize
import zipfile
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import numpy as np
from numpy.typing import NDArray

from fusionkit._utils.types import Json, JsonObject

FORMAT = 2
MANIFEST = "fusionkit"

File = str | os.PathLike[str] | IO[bytes]

# What zipfile, numpy and json raise between them on bytes that are not what they claim to be.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, KeyError, ValueError, TypeError,
    SyntaxError, OverflowError, RuntimeError,
)  # fmt: skip


def _flatten(node: Json, key: str, arrays: dict[str, NDArray[np.generic]]) -> Json:
    """Return ``node`` as strict JSON. Its arrays move to ``arrays``, under their paths in the tree."""
    if isinstance(node, np.ndarray):
        arrays[key] = node
        return {"$array": key}
    if isinstance(node, dict):
        return {name: _flatten(item, f"{key}/{name}".lstrip("/"), arrays) for name, item in node.items()}
    if isinstance(node, list | tuple):
        return [_flatten(item, f"{key}/{i}", arrays) for i, item in enumerate(node)]
    node = node.item() if isinstance(node, np.generic) else node
    return {"$float": str(node)} if isinstance(node, float) and not math.isfinite(node) else node


def write_archive(file: File, tree: JsonObject) -> None:
    """Write ``tree`` to an open binary stream, or to a path, whose content it replaces all at once."""
    if not isinstance(file, str | os.PathLike):
        return _write_stream(file, tree)
    path = Path(file).expanduser().resolve()  # write through a link, not over it
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder to save in does not exist", str(path.parent))
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot save to {path}, which is not a regular file. Give a file name.")
    with TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        with (draft := Path(folder, "draft")).open("wb") as stream:
            _write_stream(stream, tree)
            stream.flush()
            os.fsync(stream)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


def _write_stream(stream: IO[bytes], tree: JsonObject) -> None:
    """Write ``tree`` as an .npz: an entry for each of its arrays, and one of JSON for the rest."""
    from fusionkit import __version__  # at the top, it would put every module in one cycle for type checkers

    _require_binary(stream, "write")
    arrays: dict[str, NDArray[np.generic]] = {}
    manifest = _flatten({"format": FORMAT, "written_by": __version__, **tree}, "", arrays)
    text = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
    with zipfile.ZipFile(stream, "w") as archive:
        for key, array in {MANIFEST: text, **arrays}.items():
            entry = zipfile.ZipInfo(f"{key}.npy")
            # Labels shrink many times over. Floats hardly do, and take long to try.
            entry.compress_type = zipfile.ZIP_STORED if array.dtype.kind == "f" else zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _require_binary(file: object, method: str) -> None:
    """Raise a ``TypeError`` unless ``file`` is a binary stream with this ``method``."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(f"file must be a path or a stream opened in binary mode, not {type(file).__name__}.")


def describe_file(file: File) -> str:
    """Return the quoted name of ``file`` for a message."""
    return repr(str(getattr(file, "name", "the stream") if hasattr(file, "read") else file))


def read_archive(file: File) -> JsonObject:
    """Return the tree that :func:`write_archive` wrote, or raise a ``ValueError`` that says why not."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return read_archive(opened)
    _require_binary(file, "read")
    name = describe_file(file)
    stream = file if file.seekable() else io.BytesIO(file.read())
    if (start := stream.read(4)) != b"PK\x03\x04":
        raise ValueError(f"{name} is not a saved fit or path: {_guess_content(start)}.")
    try:
        with zipfile.ZipFile(stream) as archive:
            members = archive.namelist()
            if f"{MANIFEST}.npy" not in members:
                problem = (
                    f"is not a saved fit or path: it is an archive of {', '.join(members[:3])}. Unpack it "
                    "first if it holds one"
                )
            elif (version := json.loads(text := _read_array(archive, MANIFEST).tobytes())["format"]) > FORMAT:
                problem = f"has format {version}, and this release reads up to {FORMAT}. Upgrade fusionkit"
            else:
                return json.loads(text, object_hook=lambda node: _restore(node, archive))
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged ({error}). Copy or save it again.") from error
    raise ValueError(f"{name} {problem}.")


def _guess_content(start: bytes) -> str:
    """Return what a file that is no zip archive seems to be, from its first bytes, for a message."""
    if start.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zX", b"\x28\xb5\x2f\xfd")):
        return "it is compressed. Unpack it first"
    if start.startswith(b"\x80"):
        return "it looks like a pickle, which only pickle.load reads"
    return "it is not an .npz file written by save()" if start else "it is empty"


def _read_array(archive: zipfile.ZipFile, key: str) -> NDArray[np.generic]:
    """Return the array ``key`` of the archive, in C order and this machine's byte order."""
    # Reading the member to its end checks its CRC before numpy believes the header.
    member = io.BytesIO(content := archive.read(f"{key}.npy"))
    np.lib.format.read_magic(member)
    shape, _, kind = np.lib.format.read_array_header_1_0(member)
    if math.prod(shape) * kind.itemsize > len(content):  # numpy would allocate all of it before reading
        raise ValueError(f"{key} declares the shape {shape}, which is more than it holds")
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), order="C", copy=False)


def _restore(node: JsonObject, archive: zipfile.ZipFile) -> Json:
    """Return the array or the number that a JSON object stands for, or else the object itself."""
    if "$array" in node:
        return _read_array(archive, node["$array"])
    return float(node["$float"]) if "$float" in node else node
