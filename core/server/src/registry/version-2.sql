-- Where the backup stood in its audit stream, from a restore until its lost changes have been reviewed.
CREATE TABLE unreviewed_restore (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    audit_stream TEXT NOT NULL,
    next_event INTEGER NOT NULL
) STRICT;

-- The accounts whose present key was reported lost, each with the last order that said so.
-- After a restore, that order may be younger than the backup.
CREATE TABLE shut_out (
    account TEXT PRIMARY KEY REFERENCES accounts,
    occasion TEXT NOT NULL
) STRICT;

-- Only recoveries that are under way count, since the keys of those that ended may be in use again.
INSERT OR REPLACE INTO shut_out
SELECT account, id FROM orders JOIN accounts ON name = account
WHERE stage IN ('"executed"', '"delivered"')
    AND requested ->> '$.instruction.purpose' = 'lost-key'
    AND requested ->> '$.instruction.receiver.signing_key' != signing_key
    AND unixepoch(requested ->> '$.expires') > unixepoch();
DELETE FROM sessions WHERE account IN (SELECT account FROM shut_out);

-- `has_key` says whether the delegate has the key of the vault's newest epoch.
-- One that was given after a restored backup is known from the audit log alone, and has no `signed`.
CREATE TABLE delegations (
    id TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts,
    vault TEXT NOT NULL REFERENCES vaults,
    name TEXT NOT NULL,
    writes INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    second_factor INTEGER NOT NULL,
    revoked INTEGER,
    has_key INTEGER NOT NULL,
    signed TEXT
) STRICT;
CREATE INDEX delegations_by_account ON delegations (account);
CREATE INDEX delegations_by_vault ON delegations (vault);
CREATE INDEX delegations_by_expiry ON delegations (expires);
CREATE INDEX delegations_to_shut_out ON delegations (vault) WHERE revoked IS NOT NULL AND has_key;

-- Apart from other sessions, so that a route takes one only if it asks for it.
CREATE TABLE delegated_sessions (
    token_hash TEXT PRIMARY KEY,
    delegation TEXT NOT NULL REFERENCES delegations ON DELETE CASCADE
) STRICT;
CREATE INDEX delegated_sessions_by_delegation ON delegated_sessions (delegation);
