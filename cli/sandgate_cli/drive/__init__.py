"""`sandgate drive`, one module for each command.

Those on files use the file API. The rest write an object that could be applied by hand, and wait.
"""

from sandgate_cli import options
from sandgate_cli.drive import cat, cp, fork, ls, mv, restore, rm, snapshot, undelete, verify, watch

app = options.group("Read and write Drives, and snapshot, fork, restore, undelete and verify them.")
for module in (ls, cat, cp, mv, rm, watch, snapshot, fork, restore, undelete, verify):
    app.command(module.__name__.rpartition(".")[2])(options.shared(module.command))
