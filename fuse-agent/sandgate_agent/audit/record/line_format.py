"""An audit record as a line of JSON. It is all printable ASCII, so no name can end a line."""

import base64
import json
import time
from collections.abc import Mapping

import msgspec

from sandgate_agent.audit.record.spec import AuditSpec

FORMAT_VERSION = 1

_quickly = msgspec.json.Encoder().encode
_escaped = json.JSONEncoder(separators=(",", ":")).encode


class Format:
    def __init__(self, spec: AuditSpec) -> None:
        self._place = _members({"namespace": spec.namespace, "sandbox": spec.sandbox})
        self._second, self._start = -1, b""

    def line(self, fields: Mapping[str, object]) -> bytes:
        """Stamped with the time now."""
        second, microsecond = divmod(time.time_ns() // 1000, 1_000_000)
        if second != self._second:
            stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))
            self._second, self._start = second, f'{{"version":{FORMAT_VERSION},"time":"{stamp}'.encode()
        count = b"" if "count" in fields else b',"count":1'
        return b'%b.%06dZ",%b,%b%b}\n' % (self._start, microsecond, self._place, _members(fields), count)


def put_name(fields: dict[str, object], field: str, name: bytes) -> None:
    try:
        fields[field] = name.decode()
    except UnicodeDecodeError:
        fields[field] = name.decode(errors="backslashreplace")
        fields[f"{field}Base64"] = base64.b64encode(name).decode()


def _members(fields: Mapping[str, object]) -> bytes:
    try:
        encoded = _quickly(fields)
        if encoded.isascii() and 0x7F not in encoded:
            return encoded[1:-1]
    except UnicodeEncodeError:  # half of a surrogate pair
        pass
    return _escaped(fields).encode()[1:-1]
