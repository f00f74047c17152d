"""Commands that check, back up and restore a cluster."""
