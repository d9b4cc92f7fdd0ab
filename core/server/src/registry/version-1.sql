-- One row. Times, here and below, are microseconds since 1970.
CREATE TABLE service (
    site TEXT,                  -- set at the first start, and never changed
    audit_stream TEXT NOT NULL,
    next_event INTEGER NOT NULL,
    outbox_bytes INTEGER NOT NULL,
    generation INTEGER NOT NULL,    -- of the newest site key that it has run under
    roster TEXT REFERENCES orders   -- the one in force
) STRICT;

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
-- Senders choose ids, so one kind must not be able to use up another's.
CREATE TABLE spent (kind TEXT, id TEXT, PRIMARY KEY (kind, id)) STRICT, WITHOUT ROWID;

CREATE TABLE vaults (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL REFERENCES accounts,
    name TEXT NOT NULL,
    recorded_commit INTEGER NOT NULL,   -- the newest that has an audit event
    leased INTEGER NOT NULL,            -- whether there may be newer ones
    stored_bytes INTEGER NOT NULL,      -- as of that commit
    writer TEXT,                        -- who took the lease last
    UNIQUE (owner, name)
) STRICT;
CREATE INDEX vaults_by_writer ON vaults (writer);

-- Sealed batches that the audit service has not acknowledged.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    batch BLOB NOT NULL,
    refusal TEXT                -- why the audit service will not take it
) STRICT;
CREATE INDEX outbox_refused ON outbox (id) WHERE refusal IS NOT NULL;

-- The site key's orders, from their request on. All but id and account are JSON.
CREATE TABLE orders (
    id TEXT PRIMARY KEY,
    account TEXT,               -- whose key it recovers
    requested TEXT NOT NULL,
    stage TEXT NOT NULL,
    signed TEXT,
    executed TEXT,
    delivery TEXT
) STRICT;
CREATE INDEX orders_by_account ON orders (account);

-- The lines of each order's transcript.
CREATE TABLE steps (
    occasion TEXT NOT NULL REFERENCES orders,
    time INTEGER NOT NULL,
    actor TEXT NOT NULL,
    did TEXT NOT NULL
) STRICT;
CREATE INDEX steps_by_order ON steps (occasion);

CREATE TABLE escrows (
    account TEXT PRIMARY KEY REFERENCES accounts,
    signed TEXT NOT NULL,
    stale INTEGER NOT NULL      -- whether a fresh one is wanted
) STRICT;

CREATE TABLE deals (
    id TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES escrows ON DELETE CASCADE,
    escrow_group TEXT NOT NULL,
    pending INTEGER NOT NULL,   -- dealt afresh, and not yet proved by all its holders
    roster TEXT NOT NULL REFERENCES orders,
    shape TEXT NOT NULL,        -- a hash of the members and the quorum that it is for
    quorum INTEGER NOT NULL,
    signed TEXT NOT NULL,
    UNIQUE (account, escrow_group, pending)
) STRICT;

-- The members who have a share of a deal, and are still in its group.
CREATE TABLE holders (
    deal TEXT NOT NULL REFERENCES deals ON DELETE CASCADE,
    member TEXT NOT NULL,
    share BLOB NOT NULL,        -- an age file for the member
    proved INTEGER,             -- when they last opened it
    faulty INTEGER NOT NULL,
    PRIMARY KEY (deal, member)
) STRICT;

-- Shares on their way to a designated user or a dealer.
CREATE TABLE releases (
    occasion TEXT NOT NULL REFERENCES orders,
    deal TEXT NOT NULL REFERENCES deals ON DELETE CASCADE,
    member TEXT NOT NULL,
    signed TEXT NOT NULL,
    faulty INTEGER NOT NULL,
    PRIMARY KEY (deal, occasion, member)
) STRICT;

CREATE TABLE escrow_sessions (
    token_hash TEXT PRIMARY KEY,
    member TEXT NOT NULL,
    expires INTEGER NOT NULL
) STRICT;

INSERT INTO service VALUES (NULL, lower(hex(randomblob(16))), 1, 0, 0, NULL);
