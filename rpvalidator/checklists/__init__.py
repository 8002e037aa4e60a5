"""Signed checklists (RFC 9323): `verify-checklist`. `objects/checklist.py` decodes one."""
