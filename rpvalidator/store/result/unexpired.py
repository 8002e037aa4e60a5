"""For SQL text on the tables of payloads. A payload expires with its certificate or path."""

ASSERTING_POINT = 0  # holds the SLURM assertions, and has no row in `points`

EXPIRES = "min(not_after, expires)"
WITH_EXPIRY = "CROSS JOIN path_expiries USING (point_id)"
# Of one customer's rows: whether the customer has no ASPA. It takes the limit on providers.
TOO_MANY_PROVIDERS = "min(provider) < 0 OR count(DISTINCT nullif(provider, 0)) > ?"
