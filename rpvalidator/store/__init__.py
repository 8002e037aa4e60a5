"""One SQLite file holds the fetched files, the record and the published result."""
