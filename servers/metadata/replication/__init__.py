"""Keeps replicas complete: resync, repair, rebuild and migration."""
