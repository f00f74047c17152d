"""The methods of AsyncClient, by subject."""
