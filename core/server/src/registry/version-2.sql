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
-- `vm` and `run` say whose drive it is, if it is one.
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
    signed TEXT,
    vm TEXT,
    run TEXT
) STRICT;
CREATE INDEX delegations_by_run ON delegations (run) WHERE run IS NOT NULL;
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

-- Each VM's signed list, and why it stopped last. The rest of it is in the directory.
CREATE TABLE vms (
    name TEXT PRIMARY KEY,
    list TEXT NOT NULL,
    serial INTEGER NOT NULL,
    last_stop TEXT
) STRICT;

-- A VM from its start until its host has nothing left of it. `stop` says why it is to stop, once it is.
CREATE TABLE runs (
    id TEXT PRIMARY KEY,
    vm TEXT NOT NULL UNIQUE REFERENCES vms,
    host TEXT NOT NULL,
    image TEXT NOT NULL,
    cpus INTEGER NOT NULL,
    memory INTEGER NOT NULL,
    started INTEGER NOT NULL,
    phase INTEGER NOT NULL,     -- 0 placed, 1 booting, 2 ready
    stop TEXT
) STRICT;
CREATE INDEX runs_by_host ON runs (host);

-- Who has entered a run, and has not been shut out since.
CREATE TABLE seats (
    id TEXT PRIMARY KEY,
    run TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    account TEXT NOT NULL REFERENCES accounts,
    UNIQUE (run, account)
) STRICT;
CREATE INDEX seats_by_account ON seats (account);
