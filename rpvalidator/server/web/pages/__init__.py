"""The web pages. They extend the report's templates, and link to each other by relative paths."""
