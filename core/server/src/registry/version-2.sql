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
