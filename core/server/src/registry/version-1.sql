-- One row. Times, here and below, are microseconds since 1970.
CREATE TABLE service (
    site TEXT,                  -- set at the first start, and never changed
    audit_stream TEXT NOT NULL,
    next_event INTEGER NOT NULL,
    outbox_bytes INTEGER NOT NULL
) STRICT;
INSERT INTO service VALUES (NULL, lower(hex(randomblob(16))), 1, 0);

-- What the rules know: accounts, teams, projects and the rest, each as JSON.
CREATE TABLE directory (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (kind, name)
) STRICT;

CREATE TABLE accounts (
    name TEXT PRIMARY KEY,
    signing_key TEXT NOT NULL UNIQUE,
    recipient TEXT NOT NULL,
    totp_secret BLOB,           -- an age file for the service's key
    totp_step INTEGER NOT NULL  -- of the last code that was accepted
) STRICT;

CREATE TABLE sessions (
    token_hash TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts,
    expires INTEGER NOT NULL,
    proof INTEGER NOT NULL      -- 0 the key alone, 1 also a code, 2 also a session that had a code
) STRICT;
CREATE INDEX sessions_by_expiry ON sessions (expires);
CREATE INDEX sessions_by_account ON sessions (account);

-- The ids of orders and admin actions that have run. They stay, since a clock can step back.
CREATE TABLE spent (id TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

CREATE TABLE vaults (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL REFERENCES accounts,
    name TEXT NOT NULL,
    recorded_commit INTEGER NOT NULL,   -- the newest that has an audit event
    leased INTEGER NOT NULL,            -- whether there may be newer ones
    stored_bytes INTEGER NOT NULL,      -- as of that commit
    UNIQUE (owner, name)
) STRICT;

-- Sealed batches that the audit service has not acknowledged.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY,
    batch BLOB NOT NULL,
    refusal TEXT                -- why the audit service will not take it
) STRICT;
