"""Commands that set up, start and change a cluster."""
