"""The servers of a cluster. Each runs as a process of its own."""
