"""The `pfs` command: one module a subcommand."""
