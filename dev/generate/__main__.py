"""Writes the files that are derived from the code. With --check, lists the stale ones and fails."""

import json
import pathlib
import sys

import editors
import reference
import sync_client
import yaml

from sandgate import crds

ROOT = pathlib.Path(__file__).resolve().parents[2]
NOTICE = "Generated from core/sandgate/models by `make generate`."


class PlainDumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def generated() -> dict[str, str]:
    files = {sync_client.PATH: sync_client.module()}
    for kind in crds.KINDS:
        text = yaml.dump(crds.definition(kind), Dumper=PlainDumper, sort_keys=False, width=110)
        # The chart has its own copy as a template, since Helm never upgrades a chart's crds/ folder.
        for folder in ("crds", "charts/sandgate/templates/crds"):
            files[f"{folder}/{kind.plural}.yaml"] = f"# {NOTICE}\n{text}"
        files[f"docs/reference/kinds/{kind.__name__.lower()}.md"] = (
            f"<!-- {NOTICE} -->\n{reference.page(kind)}"
        )
    for name, schema in editors.schemas().items():
        files[f"schemas/{name}"] = json.dumps({"$comment": NOTICE} | schema, indent=1) + "\n"
    return files


def main() -> int:
    stale = {
        name: text
        for name, text in generated().items()
        if not (ROOT / name).exists() or (ROOT / name).read_text() != text
    }
    for name, text in stale.items():
        print(name)
        if "--check" not in sys.argv:
            (ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (ROOT / name).write_text(text)
    return int(bool(stale) and "--check" in sys.argv)


if __name__ == "__main__":
    sys.exit(main())
