"""The file itself: safetensors, with a JSON document, a format version and a checksum in its header."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from sclearn_torch.runtime.files import write_atomically
from sclearn_torch.runtime.version import __version__

FORMAT = "sclearn-torch rule"
VERSION = 2


def write(path: Path, document: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    text = json.dumps(document, default=_to_json)
    tensors = {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}
    header = {"format": FORMAT, "version": str(VERSION), "written_by": __version__, "document": text}
    write_atomically(path, safetensors.torch.save(tensors, {**header, "sha256": _checksum(text, tensors)}))


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass the path that save was given.")
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            header = file.metadata() or {}
            ours = header.get("format") == FORMAT and header.get("version") in map(str, range(1, VERSION + 1))
            tensors = {name: file.get_tensor(name).clone() for name in (file.keys() if ours else ())}
    except SafetensorError as error:
        raise ValueError(
            f"{path} is not a saved rule, or is truncated ({error}). Pass a complete file written by save."
        ) from None
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file but not a saved rule. Pass a file written by save.")
    if not ours:
        raise ValueError(
            f"{path} has format version {header.get('version')}, written by release {header.get('written_by')}; this "
            f"release ({__version__}) reads up to version {VERSION}. Upgrade to a newer sclearn-torch."
        )
    if header.get("sha256") != _checksum(header.get("document", ""), tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum. Restore it from a copy.")
    return json.loads(header["document"], object_hook=_from_json), tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"{name}{array.shape}{array.dtype}".encode() + array.tobytes())
    return digest.hexdigest()


def _to_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, pd.Interval):  # The labels that pandas.cut gives.
        return {"interval": [value.left, value.right, value.closed]}
    raise ValueError(f"The label {value!r} cannot be saved. Label arms and outcomes with text, numbers or booleans.")


def _from_json(entry: dict[str, Any]) -> Any:
    return pd.Interval(*entry["interval"]) if set(entry) == {"interval"} else entry
