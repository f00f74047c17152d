"""Commands that show what a cluster is doing."""
