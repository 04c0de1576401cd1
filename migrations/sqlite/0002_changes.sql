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

-- The forest is now the union of the splits of the pages that have no end_slot or keep their leaf.
ALTER TABLE pages ADD COLUMN keeps_leaf INTEGER;  -- 1 until a change takes effect at or after end_slot
ALTER TABLE pages ADD COLUMN from_slot INTEGER;   -- the start that was asked for
ALTER TABLE pages ADD COLUMN replaces INTEGER;
ALTER TABLE pages ADD COLUMN replaced_by INTEGER;

-- One revision can now update many pages.
DROP INDEX pages_changed;
CREATE INDEX pages_changed ON pages (changed, id) WHERE changed IS NOT NULL;
