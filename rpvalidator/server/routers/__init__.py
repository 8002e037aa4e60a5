"""The router side of `serve`: RTR over TCP and TLS, from a table in memory."""
