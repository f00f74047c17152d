"""The metadata server: names, attributes and recipes; tokens, leases and locks."""
