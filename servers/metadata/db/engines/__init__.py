"""SQLite and PostgreSQL behind the one `Database` interface, and the choice between them."""
