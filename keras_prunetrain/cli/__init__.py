"""The `prunetrain` command."""
