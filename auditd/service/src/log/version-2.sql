-- From this version on the log may hold batches of a retired key or of a delegate,
-- which the first release would take for forgeries.

-- Finds when a delegation was revoked, and a personal vault's last renewal.
CREATE INDEX revocations_by_vault
ON records (vault, action, CASE WHEN json_valid(details) THEN details ->> '$.delegation' END)
WHERE action IN ('delegation.revoke', 'client.renewal') AND outcome = 'ok';
