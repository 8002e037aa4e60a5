"""Fetching repositories over RRDP and rsync, or reading them from a mirror.

A failed fetch raises `Rejection`, or `StoreError` if our own disk failed. It stores no change.
"""
