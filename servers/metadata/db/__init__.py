"""The database: its tables, both back ends, and typed access to them."""
