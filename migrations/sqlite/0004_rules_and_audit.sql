-- A page's rules. Each is NULL if the page does not have it.
ALTER TABLE pages ADD COLUMN min_period INTEGER; -- in slots
ALTER TABLE pages ADD COLUMN on_channel INTEGER;

-- 1 once a page has had a rule, or a leaf that its policy would not have chosen.
ALTER TABLE lacecast ADD COLUMN off_policy INTEGER NOT NULL DEFAULT 0;

-- 1 once a transmitter has been heard. A database that is being migrated is assumed to have had one.
ALTER TABLE lacecast ADD COLUMN any_transmitter INTEGER NOT NULL DEFAULT 1;

-- A row for each request that changed the schedule.
CREATE TABLE audit (
    revision   INTEGER PRIMARY KEY,
    at_us      INTEGER NOT NULL, -- Unix time, by the slot clock
    actor      TEXT    NOT NULL, -- who made the request
    action     TEXT    NOT NULL,
    added      INTEGER NOT NULL, -- these four count pages, or files
    replaced   INTEGER NOT NULL,
    updated    INTEGER NOT NULL,
    retired    INTEGER NOT NULL,
    names      TEXT    NOT NULL, -- the first few, one on each line
    first_page INTEGER NOT NULL, -- the request made the pages from this id
    last_page  INTEGER NOT NULL  -- through this one, which never falls as revisions rise
) STRICT;

-- The older pages that each request changed: bit n of mask stands for page 64 * block + n.
CREATE TABLE audit_pages (
    block    INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    mask     INTEGER NOT NULL,
    PRIMARY KEY (block, revision)
) STRICT, WITHOUT ROWID;
CREATE INDEX audit_pages_revision ON audit_pages (revision);

-- The length of a page's content, so that a start can count providers' bytes without reading them.
ALTER TABLE pages ADD COLUMN content_size INTEGER NOT NULL DEFAULT 0;
UPDATE pages SET content_size = length(bytes) FROM contents WHERE page = id;

-- The bytes that uploads under way hold against their providers' limits.
CREATE TABLE reservations (
    upload   INTEGER PRIMARY KEY,
    path     TEXT    NOT NULL,
    size     INTEGER NOT NULL,
    until_us INTEGER NOT NULL -- on the slot clock; the reservation lapses then
) STRICT;
