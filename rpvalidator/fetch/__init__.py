"""RRDP, rsync and mirrors to bytes.

A fetch that fails raises `Rejection` and changes nothing that is held. Only a failure of our own
disk, under a name that we chose, raises `StoreError`.
"""
