"""The ds3 HTTP interface. `backend` is what it needs from a store; `python -m servers.gateway` runs it."""
