"""What the payloads say about routes."""
