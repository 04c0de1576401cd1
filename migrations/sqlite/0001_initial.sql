-- One row: what is fixed at creation, and how far the service has come.
CREATE TABLE lacecast (
    id               INTEGER PRIMARY KEY CHECK (id = 1),
    epoch_us         INTEGER NOT NULL, -- when slot 0 starts, in Unix time
    slot_duration_us INTEGER NOT NULL,
    policy           TEXT    NOT NULL,
    revision         INTEGER NOT NULL,
    last_page        INTEGER NOT NULL,
    channels         INTEGER NOT NULL, -- channels 1 to this exist, empty or not
    any_retired      INTEGER NOT NULL,
    final_mark       INTEGER NOT NULL, -- no later slot has been called final
    clock_us         INTEGER NOT NULL, -- the slot clock at the last commit, from the epoch
    digest           INTEGER NOT NULL  -- a checksum of the live pages
) STRICT;

-- The forest is the union of the splits of the pages that have no end_slot.
CREATE TABLE pages (
    id              INTEGER PRIMARY KEY,
    name            TEXT    NOT NULL,
    window_slots    INTEGER NOT NULL,
    channel         INTEGER NOT NULL,
    period_slots    INTEGER NOT NULL,
    offset_slots    INTEGER NOT NULL,
    splits          TEXT    NOT NULL, -- children of each node from the root to the leaf: 3*2^4
    general         INTEGER NOT NULL, -- a general tree of `tight`, not a lace tree
    first_slot      INTEGER NOT NULL,
    end_slot        INTEGER,
    metadata        TEXT,
    content_version INTEGER NOT NULL DEFAULT 0,
    changed         INTEGER           -- the revision that last set end_slot or content_version
) STRICT;
CREATE INDEX pages_changed ON pages (changed) WHERE changed IS NOT NULL;

CREATE TABLE contents (
    page       INTEGER PRIMARY KEY REFERENCES pages (id),
    version    INTEGER NOT NULL,
    media_type TEXT    NOT NULL,
    bytes      BLOB    NOT NULL
) STRICT;

-- Usage over time, written when it changes.
CREATE TABLE samples (
    at_s         INTEGER PRIMARY KEY, -- Unix time
    pages        INTEGER NOT NULL,
    channels     INTEGER NOT NULL,
    min_channels INTEGER NOT NULL,
    load         REAL    NOT NULL
) STRICT;
