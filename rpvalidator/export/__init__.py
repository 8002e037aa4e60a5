"""The published payloads as files."""
