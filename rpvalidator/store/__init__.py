"""All SQL: one SQLite file holds the objects, the fetch state, last good points and results.

SQLAlchemy and Alembic describe the schema and migrate it. Every other statement goes to the driver
directly. Importing SQLAlchemy takes longer than most queries, or a sync that finds no change.
"""
