"""What clients talk to: sessions, request handlers, fencing and status."""
