"""The web pages. They extend the report's templates, and link to each other by relative paths."""

Content = tuple[str, dict[str, object]]
"""What a page gives: a template and its values."""
