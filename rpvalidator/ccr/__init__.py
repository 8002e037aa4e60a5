"""The Canonical Cache Representation: writing, reading and comparing one."""
