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
    password_hash TEXT NOT NULL
) STRICT;

CREATE TABLE invitations (
    name TEXT PRIMARY KEY,
    digest BLOB NOT NULL,
    expires INTEGER NOT NULL
) STRICT;

CREATE TABLE sessions (
    digest BLOB PRIMARY KEY,
    auditor TEXT NOT NULL REFERENCES auditors,
    expires INTEGER NOT NULL
) STRICT;

-- A query is known by the seq of the record of it.
CREATE TABLE queries (
    seq INTEGER PRIMARY KEY,
    session BLOB NOT NULL REFERENCES sessions ON DELETE CASCADE,
    filter TEXT NOT NULL
) STRICT;
