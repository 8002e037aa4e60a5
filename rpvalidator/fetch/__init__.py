"""Fetching repositories over RRDP and rsync, or reading them from a mirror.

A failed fetch raises `Rejection` and changes nothing that is stored. `StoreError` is raised only
when our own disk fails, on a file whose name we chose.
"""
