"""Writes the files that are derived from the models. With --check, lists the stale ones and fails."""

import pathlib
import sys

import yaml

from sandgate import crds

ROOT = pathlib.Path(__file__).resolve().parent.parent
HEADER = "# Generated from core/sandgate/models by `make generate`.\n"


class PlainDumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def generated() -> dict[pathlib.Path, str]:
    files = {}
    for kind in crds.KINDS:
        text = HEADER + yaml.dump(crds.definition(kind), Dumper=PlainDumper, sort_keys=False, width=110)
        # The chart has its own copy as a template, since Helm never upgrades a chart's crds/ folder.
        for folder in ("crds", "charts/sandgate/templates/crds"):
            files[ROOT / folder / f"{kind.plural}.yaml"] = text
    return files


def main() -> int:
    stale = {
        path: text for path, text in generated().items() if not path.exists() or path.read_text() != text
    }
    for path, text in stale.items():
        print(path.relative_to(ROOT))
        if "--check" not in sys.argv:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    return int(bool(stale) and "--check" in sys.argv)


if __name__ == "__main__":
    sys.exit(main())
