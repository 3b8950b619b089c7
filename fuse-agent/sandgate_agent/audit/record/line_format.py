"""An audit record as a line of JSON. Lines are printable ASCII, so that no file name can split one."""

import base64
import json
import time
from collections.abc import Mapping

import msgspec

from sandgate_agent.audit.record.spec import AuditSpec

FORMAT_VERSION = 1

_encode_fast = msgspec.json.Encoder().encode
_encode_ascii = json.JSONEncoder(separators=(",", ":")).encode


class Formatter:
    """Formats the records of one Sandbox. It caches the parts that rarely change, for speed."""

    def __init__(self, spec: AuditSpec) -> None:
        self._sandbox_fields = _members({"namespace": spec.namespace, "sandbox": spec.sandbox})
        self._second, self._prefix = -1, b""

    def line(self, fields: Mapping[str, object]) -> bytes:
        """The record's line, stamped with the current time."""
        second, microsecond = divmod(time.time_ns() // 1000, 1_000_000)
        if second != self._second:
            stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))
            self._second, self._prefix = second, f'{{"version":{FORMAT_VERSION},"time":"{stamp}'.encode()
        count = b"" if "count" in fields else b',"count":1'
        return b'%b.%06dZ",%b,%b%b}\n' % (
            self._prefix,
            microsecond,
            self._sandbox_fields,
            _members(fields),
            count,
        )


def put_name(fields: dict[str, object], field: str, name: bytes) -> None:
    """Add a file name. One that is not UTF-8 also gets an exact copy in base64."""
    try:
        fields[field] = name.decode()
    except UnicodeDecodeError:
        fields[field] = name.decode(errors="backslashreplace")
        fields[f"{field}Base64"] = base64.b64encode(name).decode()


def _members(fields: Mapping[str, object]) -> bytes:
    """The fields as JSON, without the braces."""
    try:
        encoded = _encode_fast(fields)
        if encoded.isascii() and 0x7F not in encoded:
            return encoded[1:-1]
    except UnicodeEncodeError:  # half of a surrogate pair
        pass
    return _encode_ascii(fields).encode()[1:-1]
