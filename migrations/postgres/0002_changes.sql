-- The same tables as in migrations/sqlite, where the columns are explained.
CREATE TABLE pasts (
    first_revision BIGINT PRIMARY KEY,
    name           BIGINT NOT NULL
);

CREATE TABLE clock_anchor (
    id        BIGINT PRIMARY KEY CHECK (id = 1),
    boot      TEXT   NOT NULL,
    offset_us BIGINT NOT NULL
);

ALTER TABLE pages
    ADD COLUMN keeps_leaf  BIGINT,
    ADD COLUMN from_slot   BIGINT,
    ADD COLUMN replaces    BIGINT,
    ADD COLUMN replaced_by BIGINT;

DROP INDEX pages_changed;
CREATE INDEX pages_changed ON pages (changed, id) WHERE changed IS NOT NULL;
