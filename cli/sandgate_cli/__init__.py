"""The `sandgate` command, one module per subcommand."""
