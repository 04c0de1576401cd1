-- Which past the revisions are of. A server adds a row with its first change after a start or a
-- fault, so the same revision has another name once a restored database reaches it again.
CREATE TABLE pasts (
    first_revision INTEGER PRIMARY KEY,
    name           INTEGER NOT NULL -- random
) STRICT;

-- The slot clock against the machine's uptime, so that a restart need not trust the wall clock.
CREATE TABLE clock_anchor (
    id        INTEGER PRIMARY KEY CHECK (id = 1),
    boot      TEXT    NOT NULL, -- the kernel's id of this boot
    offset_us INTEGER NOT NULL  -- the slot clock minus the uptime
) STRICT;

-- The forest is the union of the splits of the pages that have no end_slot or keep their leaf.
ALTER TABLE pages ADD COLUMN keeps_leaf INTEGER;  -- 1 until a change takes effect at or after end_slot
ALTER TABLE pages ADD COLUMN from_slot INTEGER;   -- the start that was asked for
ALTER TABLE pages ADD COLUMN replaces INTEGER;
ALTER TABLE pages ADD COLUMN replaced_by INTEGER;

-- One revision can update many pages.
DROP INDEX pages_changed;
CREATE INDEX pages_changed ON pages (changed, id) WHERE changed IS NOT NULL;

ALTER TABLE lacecast ADD COLUMN part_size INTEGER NOT NULL DEFAULT 1400;
ALTER TABLE pages ADD COLUMN file INTEGER; -- for a strand, its version's first_page

-- A row for each version of a file. It is on air for as long as its strands are.
CREATE TABLE files (
    first_page   INTEGER PRIMARY KEY, -- its strands are the pages from this one on
    id           INTEGER NOT NULL,
    path         TEXT    NOT NULL,
    version      INTEGER NOT NULL,
    object       INTEGER NOT NULL, -- gives the ids on air
    media_type   TEXT    NOT NULL,
    window_slots INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    part_size    INTEGER NOT NULL,
    loss         INTEGER NOT NULL, -- in millionths
    parts        INTEGER NOT NULL,
    fdt_parts    INTEGER NOT NULL,
    sha256       TEXT    NOT NULL,
    md5          TEXT    NOT NULL,
    upload       INTEGER NOT NULL,
    first_slot   INTEGER NOT NULL,
    strands      TEXT    NOT NULL -- window:channel:period:offset of each
) STRICT;
CREATE INDEX files_path ON files (path, first_page);

-- The bytes of files, 256 KiB to a piece.
CREATE TABLE pieces (
    upload INTEGER NOT NULL,
    number INTEGER NOT NULL,
    bytes  BLOB    NOT NULL,
    PRIMARY KEY (upload, number)
) STRICT;

-- Uploads that no file on air has: those under way, broken ones, and old versions.
CREATE TABLE loose_uploads (
    upload        INTEGER PRIMARY KEY,
    kept_until_us INTEGER NOT NULL -- on the slot clock; its pieces may be deleted then
) STRICT;
