"""Quotas on trees: setting them, counting the trees, and lending room to clients."""
