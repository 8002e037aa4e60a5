"""The HTTP side of `serve`: the JSON API, downloads, metrics and web pages."""
