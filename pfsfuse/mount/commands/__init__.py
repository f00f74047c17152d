"""How `pfs snapshot`, `clone`, `quota` and `watch` ask a mount's daemon, so that they need no secret."""
