"""The report's data as one compressed text, which assets/data.js unpacks."""

import base64
import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from mapcube.messages import Message

_WHOLE_FROM = 1000  # the report shows no decimals of numbers this large


def pack(content: Any, language: str) -> str:
    """Base64 of the deflated JSON, a zero byte, and the bytes of each array that the JSON refers to."""
    arrays: list[bytes] = []

    def refer(values: np.ndarray) -> Any:
        if values.dtype == object:
            return values.ravel().tolist()
        values = _as_shown(values) if values.dtype.kind == "f" else values
        kind = {"f": "<f8", "u": "u1", "i": "<i4"}[values.dtype.kind]
        flat = np.ascontiguousarray(values, kind).ravel()
        # All first bytes, then all second bytes and so on, since those are alike.
        arrays.append(flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes())
        return {"$array": values.dtype.kind, "length": flat.size}

    text = json.dumps(_said(content, language), default=refer, allow_nan=False, separators=(",", ":")).encode()
    deflater = zlib.compressobj(4)
    packed = b"".join([*map(deflater.compress, [text, b"\0", *arrays]), deflater.flush()])
    return base64.b64encode(packed).decode()


def frame(table: pd.DataFrame) -> dict[str, Any]:
    """A table by columns, each of numbers or of text."""
    return {"$rows": len(table), "columns": {str(name): _column(values) for name, values in table.items()}}


def _said(content: Any, language: str) -> Any:
    """With each message as its sentence. Keys and arrays stay as they are."""
    if isinstance(content, dict):
        return {key: _said(part, language) for key, part in content.items()}
    if isinstance(content, list | tuple):
        return [_said(part, language) for part in content]
    return content.said_in(language) if isinstance(content, Message) else content


def _column(values: pd.Series) -> np.ndarray:
    if pd.api.types.is_bool_dtype(values):
        values = values.map({True: "yes", False: "no"})
    elif pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    return values.astype(str).where(values.notna(), "").to_numpy(object)


def _as_shown(values: np.ndarray) -> np.ndarray:
    """Without the digits that are never shown, and that would not compress."""
    large = np.abs(values) >= _WHOLE_FROM
    return np.where(large, np.round(values), np.where(large, 0, values).astype(np.float32))
