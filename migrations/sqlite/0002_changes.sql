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
