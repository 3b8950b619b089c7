"""The commands about path rules: `acl show`, `acl set`, `acl suggest` and `explain`."""

from sandgate_cli import options
from sandgate_cli.commands.rules import change, show, suggest

acl = options.group("See and change a Sandbox's path rules.")
acl.command("show")(options.shared(show.command))
acl.command("set", cls=options.Remembering)(options.shared(change.command))
acl.command("suggest")(options.shared(suggest.command))
