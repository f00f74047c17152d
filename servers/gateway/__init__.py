"""The HTTP gateway: what all of its protocols share, then a folder for each protocol."""
