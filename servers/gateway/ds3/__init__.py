"""The ds3 HTTP interface."""
