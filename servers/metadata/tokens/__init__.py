"""Who may cache or lock what, and the requests that wait for it."""
