"""The few fields of CSI v1 and of the kubelet's plugin registration that the agent uses.

They are declared here, by the specifications' field numbers, so that no protobuf compiler is needed.
"""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Field = descriptor_pb2.FieldDescriptorProto
_SCALARS = {"string": _Field.TYPE_STRING, "bool": _Field.TYPE_BOOL}

# A map travels as repeated pairs. `[]` marks a repeated field.
_MESSAGES: dict[str, dict[str, tuple[int, str]]] = {
    "Empty": {},
    "Pair": {"key": (1, "string"), "value": (2, "string")},
    "PluginInfo": {
        "type": (1, "string"),
        "name": (2, "string"),
        "endpoint": (3, "string"),
        "versions": (4, "string[]"),
    },
    "RegistrationStatus": {"registered": (1, "bool"), "error": (2, "string")},
    "Topology": {"segments": (1, "Pair[]")},
    "NodeInfo": {"node_id": (1, "string"), "topology": (3, "Topology")},
    "Publish": {"target_path": (4, "string"), "context": (8, "Pair[]")},
    "Unpublish": {"target_path": (2, "string")},
}


def _build() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="sandgate.proto", package="sandgate", syntax="proto3")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field, (number, declared) in fields.items():
            kind = declared.removesuffix("[]")
            label = _Field.LABEL_OPTIONAL if kind == declared else _Field.LABEL_REPEATED
            added = message.field.add(
                name=field, number=number, label=label, type=_SCALARS.get(kind, _Field.TYPE_MESSAGE)
            )
            if kind not in _SCALARS:
                added.type_name = f".sandgate.{kind}"
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {
        name: message_factory.GetMessageClass(pool.FindMessageTypeByName(f"sandgate.{name}"))
        for name in _MESSAGES
    }


CLASSES = _build()
