"""Paging and editing a file's content."""

from mcp.server.mcpserver.exceptions import ToolError

from sandgate.integrations import _excerpt


def page(content: bytes, *, first: int, count: int | None, max_bytes: int, whole: bool) -> str:
    """Lines from number `first`, and a note unless that is the whole file.

    Without `whole`, the file goes on after `content`.
    """
    if b"\0" in content[:8192]:
        raise ToolError("this is not a text file; use the tool run to inspect it")
    *ended, rest = content.split(b"\n")
    lines = [line + b"\n" for line in ended] + ([rest] if rest and (whole or not ended) else [])
    total = f"{len(lines):,}" if whole else f"the first {len(lines):,}"
    beyond = "The file is larger than this tool reads; use the tool run, with sed or tail, for the rest."
    if not lines:
        return "[The file is empty.]"
    if first > len(lines):
        raise ToolError(f"offset is past the last line, {total}" if whole else beyond)

    shown, size, last = _excerpt.Excerpt(max_bytes), 0, first - 1
    for line in lines[last : None if count is None else last + count]:
        if size and size + len(line) > max_bytes:
            break
        shown.add(line)
        size, last = size + len(line), last + 1

    if whole and (first, last) == (1, len(lines)):
        return shown.text()
    onwards = f" Go on with offset={last + 1}." if last < len(lines) else "" if whole else f" {beyond}"
    ending = "" if lines[last - 1].endswith(b"\n") else "\n"
    return f"{shown.text()}{ending}[Lines {first:,} to {last:,} of {total}.{onwards}]"


def replace(content: bytes, old: str, new: str, *, every: bool) -> tuple[bytes, int]:
    """The new content, and the number of replacements. All other bytes stay, also if they are not UTF-8."""
    if not old:
        raise ToolError("old_text is empty; give the text to replace, or use the tool write")
    before, after = old.encode(), new.encode()
    # Models write LF whatever they have read.
    if b"\r\n" in content and content.count(b"\r\n") == content.count(b"\n"):
        before, after = (each.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n") for each in (before, after))
    found = content.count(before)
    if not found:
        raise ToolError("old_text is not in the file; read it again, and copy the text exactly")
    if not every and content.find(before) != content.rfind(before):
        raise ToolError(
            "old_text is in the file more than once; give more of its context, or set replace_all"
        )
    return content.replace(before, after), found
