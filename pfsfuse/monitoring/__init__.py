"""What a cluster is doing, for people and for monitoring systems."""
