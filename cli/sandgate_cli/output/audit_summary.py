"""A condensed audit log, for people."""

from collections.abc import Iterator, Sequence

from sandgate.audit_summary import Summary
from sandgate_cli.output import audit, commands, text

_SHOWN = 20


def lines(summary: Summary) -> Iterator[str]:
    if summary.first is None or summary.last is None:
        yield "No records match."
        return
    yield f"From {audit.local_time({'time': summary.first})} to {audit.local_time({'time': summary.last})}"
    endings = (
        commands.ending(each["ending"], each["exitCode"]) if each.get("ending") else "-"
        for each in summary.commands
    )
    yield from _section(
        "Commands",
        [
            (audit.who(each), ending, audit.what(each))
            for each, ending in zip(summary.commands, endings, strict=True)
        ],
    )
    yield from _section(
        "Management",
        [(audit.who(each), each["operation"], audit.what(each)) for each in summary.management],
    )
    yield from _section(
        "Files changed", [(path, ", ".join(sorted(each))) for path, each in sorted(summary.changed.items())]
    )
    yield from _section(
        "Denials", [(f"x{count:,}", path, why) for (path, why), count in summary.denials.most_common()]
    )
    yield from _section(
        "Hosts",
        [
            (host, text.count(each["connect"], "connection"), text.count(each["request"], "request"))
            for host, each in sorted(summary.hosts.items())
        ],
    )
    if summary.undetailed:
        yield f"\nThe log had no room for the details of {text.count(summary.undetailed, 'more event')}."


def _section(heading: str, rows: Sequence[tuple[str, ...]]) -> Iterator[str]:
    yield f"\n{heading}: {len(rows):,}"
    yield from (f"  {line}" for line in text.table(rows[:_SHOWN]))
    if len(rows) > _SHOWN:
        yield f"  and {len(rows) - _SHOWN:,} more; -o json has them all"
