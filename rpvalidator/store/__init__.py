"""All SQL: one SQLite file holds the objects, the fetch state, last good points and results.

SQLAlchemy describes the schema and carries the writes. Statements that run once for each object,
and all reading by queries and workers, go to the driver directly: they are the hot paths, and
importing SQLAlchemy would take longer than most queries do.
"""
