"""The `sandgate` command. `commands/` parse arguments and call the client, and `output/` prints.

Every command's module loads for `--help`, so none of them imports the client, or the models, at its top.
"""
