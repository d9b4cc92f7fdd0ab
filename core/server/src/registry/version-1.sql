-- One row. Times, here and below, are microseconds since 1970.
CREATE TABLE service (
    site TEXT,                  -- set at the first start, and never changed
    audit_stream TEXT NOT NULL,
    next_event INTEGER NOT NULL,
    outbox_bytes INTEGER NOT NULL
) STRICT;
INSERT INTO service VALUES (NULL, lower(hex(randomblob(16))), 1, 0);

CREATE TABLE accounts (
    name TEXT PRIMARY KEY,
    signing_key TEXT NOT NULL UNIQUE,
    recipient TEXT NOT NULL,
    role TEXT NOT NULL,
    state TEXT NOT NULL,
    registered INTEGER NOT NULL
) STRICT;

CREATE TABLE sessions (
    token_hash TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts,
    expires INTEGER NOT NULL
) STRICT;
CREATE INDEX sessions_by_expiry ON sessions (expires);

-- The ids of orders and admin actions that have run. They stay, since a clock can step back.
CREATE TABLE spent (id TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

CREATE TABLE vaults (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL REFERENCES accounts,
    name TEXT NOT NULL,
    recorded_commit INTEGER NOT NULL,   -- the newest that has an audit event
    leased INTEGER NOT NULL,            -- whether there may be newer ones
    UNIQUE (owner, name)
) STRICT;

-- Sealed batches that the audit service has not acknowledged.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY,
    batch BLOB NOT NULL,
    refusal TEXT                -- why the audit service will not take it
) STRICT;
