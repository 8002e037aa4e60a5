"""Why a payload is there or missing, and what will expire: `explain` and `expiring`.

Nothing here decides what is valid. Objects are decoded only to describe what the last run decided.
"""
