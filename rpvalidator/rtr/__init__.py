"""RPKI-to-Router: the protocol, which does no I/O, and the listener that carries it.

Version 0 is RFC 6810, version 1 RFC 8210, and version 2 draft-ietf-sidrops-8210bis-26. Section
numbers in this package are the draft's.
"""
