"""Clients that come and go: their leases, their successors, and the files that a lost one was writing."""
