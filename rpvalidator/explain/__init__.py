"""The commands `explain` and `expiring`: why a payload is there or missing, and when it expires.

Nothing here decides what is valid. Objects are decoded only to describe what the last run decided.
"""
