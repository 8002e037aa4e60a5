"""Writing a result: one transaction replaces the published one and records the changes."""
