"""LISO at alpha = 1, in two stages that either driver can run: a search for modes, then draws."""
