import asyncio
import types

from sandgate_operator.maintenance import installation


def test_daemonset_is_written_only_when_it_or_its_manifest_has_changed():
    stored, written = {}, []

    async def find(*_):
        return stored.get("d")

    async def apply(_, item):
        written.append(item["spec"])
        stored["d"] = {"metadata": {"uid": "u", "generation": len(written)}}
        return stored["d"]

    own = installation.Installation(types.SimpleNamespace(api=types.SimpleNamespace(find=find, apply=apply)))

    def keep(spec):
        asyncio.run(own._ensure_daemonset({"metadata": {"namespace": "n", "name": "d"}, "spec": spec}))
        return len(written)

    assert [keep("a"), keep("a"), keep("b"), keep("b")] == [1, 1, 2, 2]
    stored["d"] = {"metadata": {"uid": "u", "generation": 9}}
    assert [keep("b"), keep("b")] == [3, 3]
    stored.clear()
    assert keep("b") == 4
