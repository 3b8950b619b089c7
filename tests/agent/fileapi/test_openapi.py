"""The published description of the file API, against the agent that serves it."""

from sandgate import files, openapi
from sandgate_agent.fileapi.http import operations, watch


def test_every_operation_takes_exactly_the_parameters_that_are_published():
    taken = {key: set(each.parameters) for key, each in operations.BY_ROUTE.items()}
    taken["GET", "watch"] = set(watch.PARAMETERS)
    paths = openapi.document()["paths"]

    published = {
        (method, name): {
            each["name"]
            for each in paths[f"/namespaces/{{namespace}}/drives/{{name}}/{name}"][method.lower()][
                "parameters"
            ]
        }
        for name, methods in files.OPERATIONS.items()
        for method in methods
    }

    assert published == {key: names | {"path", "labels"} for key, names in taken.items()}
