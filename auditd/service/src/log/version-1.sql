-- Times are microseconds since the Unix epoch. Only seq gives an order: clocks step back.
CREATE TABLE records (
    seq INTEGER PRIMARY KEY,
    received INTEGER NOT NULL,
    sender TEXT NOT NULL,
    batch INTEGER,
    time INTEGER NOT NULL,
    actor TEXT,
    action TEXT NOT NULL,
    outcome TEXT NOT NULL,
    object TEXT,
    vault BLOB,
    file INTEGER,
    path TEXT,
    details TEXT,
    hash BLOB NOT NULL
) STRICT;

-- Finds a vault's newest commit. It holds few of the records, so it costs intake little.
CREATE INDEX commits_by_vault
ON records (vault, actor, CAST(CASE WHEN json_valid(details) THEN details ->> '$.sequence' END AS INTEGER))
WHERE action IN ('vault.commit', 'mount.commit') AND outcome = 'ok';

-- Finds the roster that followed another.
CREATE INDEX rosters_by_parent
ON records (vault, actor, CASE WHEN json_valid(details) THEN details ->> '$.parent' END)
WHERE action = 'client.roster';

-- A batch is known by the seq of its first record. It holds its stream's events first to last.
CREATE TABLE batches (
    seq INTEGER PRIMARY KEY,
    sender TEXT NOT NULL,
    stream BLOB NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    digest BLOB NOT NULL,
    header TEXT NOT NULL,
    sender_grant TEXT
) STRICT;
CREATE UNIQUE INDEX batches_by_stream ON batches (sender, stream, last, digest);
CREATE INDEX batches_by_sender ON batches (sender);

-- RFC 6962's tree, from the subtrees of 256 records up.
CREATE TABLE nodes (
    level INTEGER NOT NULL,
    position INTEGER NOT NULL,
    hash BLOB NOT NULL,
    PRIMARY KEY (level, position)
) STRICT, WITHOUT ROWID;

-- The search index, for each full block of 16,384 records. It follows from the records alone.
CREATE TABLE blocks (
    block INTEGER PRIMARY KEY,
    zones BLOB NOT NULL,
    tallies TEXT NOT NULL
) STRICT;
CREATE TABLE postings (
    shard INTEGER PRIMARY KEY,
    terms BLOB NOT NULL
) STRICT;

-- How far the alerts, and each place that records are sent to, have come.
CREATE TABLE cursors (
    name TEXT PRIMARY KEY,
    envelope TEXT NOT NULL
) STRICT;

CREATE TABLE seal (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    envelope TEXT NOT NULL
) STRICT;

-- These stop accidents. An attacker can drop them, and is caught by the hashes.
CREATE TRIGGER records_are_not_changed BEFORE UPDATE ON records
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER records_are_not_removed BEFORE DELETE ON records
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER batches_are_not_changed BEFORE UPDATE ON batches
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER batches_are_not_removed BEFORE DELETE ON batches
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;

CREATE TABLE auditors (
    name TEXT PRIMARY KEY,
    admin INTEGER NOT NULL,
    password_hash TEXT NOT NULL,
    totp BLOB NOT NULL,             -- an age file for the audit key
    totp_step INTEGER NOT NULL      -- that of the last code taken
) STRICT;

CREATE TABLE invitations (
    name TEXT PRIMARY KEY,
    admin INTEGER NOT NULL,
    digest BLOB NOT NULL,
    expires INTEGER NOT NULL,
    inviter TEXT REFERENCES auditors ON DELETE CASCADE
) STRICT;

-- Sessions, and API tokens, which have a label.
CREATE TABLE credentials (
    digest BLOB PRIMARY KEY,
    auditor TEXT NOT NULL REFERENCES auditors ON DELETE CASCADE,
    label TEXT,
    expires INTEGER,
    peer TEXT,                      -- the only Unix user who may use it
    UNIQUE (auditor, label)
) STRICT;
