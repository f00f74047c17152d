"""Changes that the client decides alone, under directory write tokens, and streams to the server."""
