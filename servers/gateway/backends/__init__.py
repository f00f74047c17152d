"""The stores behind the gateway: a cluster, or a ds3 disk image."""
