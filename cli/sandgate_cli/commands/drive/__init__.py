"""`sandgate drive`, one module for each command.

Those on files use the file API. The rest write an object that could be applied by hand, and wait.
"""

from sandgate_cli import options
from sandgate_cli.commands.drive import (
    cat,
    cp,
    create,
    delete,
    diff,
    fork,
    ls,
    merge,
    mkdir,
    mv,
    permit,
    restore,
    rm,
    snapshot,
    undelete,
    verify,
    watch,
)

app = options.group(
    "Make, read and write Drives, and snapshot, fork, compare, merge, restore, undelete and verify them."
)
for module in (
    create,
    ls,
    cat,
    cp,
    mkdir,
    mv,
    rm,
    watch,
    permit,
    snapshot,
    fork,
    diff,
    merge,
    restore,
    delete,
    undelete,
    verify,
):
    app.command(module.__name__.rpartition(".")[2])(options.shared(module.command))
