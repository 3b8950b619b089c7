"""`sandgate drive`: each command writes an object that could be applied by hand, and waits for the result."""

from sandgate_cli import options
from sandgate_cli.drive import fork, restore, snapshot, undelete, verify

app = options.group("Snapshot, fork, restore, undelete and verify Drives.")
for module in (snapshot, fork, restore, undelete, verify):
    app.command(module.__name__.rpartition(".")[2])(options.shared(module.command))
