"""Following a trust anchor to its successor key (RFC 9691)."""
