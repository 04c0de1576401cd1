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

ALTER TABLE lacecast ADD COLUMN part_size BIGINT NOT NULL DEFAULT 1400;
ALTER TABLE pages ADD COLUMN file BIGINT;

CREATE TABLE files (
    first_page   BIGINT PRIMARY KEY,
    id           BIGINT NOT NULL,
    path         TEXT   NOT NULL,
    version      BIGINT NOT NULL,
    object       BIGINT NOT NULL,
    media_type   TEXT   NOT NULL,
    window_slots BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    part_size    BIGINT NOT NULL,
    loss         BIGINT NOT NULL,
    parts        BIGINT NOT NULL,
    fdt_parts    BIGINT NOT NULL,
    sha256       TEXT   NOT NULL,
    md5          TEXT   NOT NULL,
    upload       BIGINT NOT NULL,
    first_slot   BIGINT NOT NULL,
    strands      TEXT   NOT NULL
);
CREATE INDEX files_path ON files (path, first_page);

CREATE TABLE pieces (
    upload BIGINT NOT NULL,
    number BIGINT NOT NULL,
    bytes  BYTEA  NOT NULL,
    PRIMARY KEY (upload, number)
);

CREATE TABLE loose_uploads (
    upload        BIGINT PRIMARY KEY,
    kept_until_us BIGINT NOT NULL
);
