"""The data API's OpenAPI document."""


def document() -> dict[str, object]:
    return {}
