-- The same tables as in migrations/sqlite, where the columns are explained.
ALTER TABLE pages
    ADD COLUMN min_period BIGINT,
    ADD COLUMN on_channel BIGINT;

ALTER TABLE lacecast
    ADD COLUMN off_policy      BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN any_transmitter BIGINT NOT NULL DEFAULT 1;

CREATE TABLE audit (
    revision   BIGINT PRIMARY KEY,
    at_us      BIGINT NOT NULL,
    actor      TEXT   NOT NULL,
    action     TEXT   NOT NULL,
    added      BIGINT NOT NULL,
    replaced   BIGINT NOT NULL,
    updated    BIGINT NOT NULL,
    retired    BIGINT NOT NULL,
    names      TEXT   NOT NULL,
    first_page BIGINT NOT NULL,
    last_page  BIGINT NOT NULL
);

CREATE TABLE audit_pages (
    block    BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    mask     BIGINT NOT NULL,
    PRIMARY KEY (block, revision)
);
CREATE INDEX audit_pages_revision ON audit_pages (revision);

ALTER TABLE pages ADD COLUMN content_size BIGINT NOT NULL DEFAULT 0;
UPDATE pages SET content_size = length(bytes) FROM contents WHERE page = id;

CREATE TABLE reservations (
    upload   BIGINT PRIMARY KEY,
    path     TEXT   NOT NULL,
    size     BIGINT NOT NULL,
    until_us BIGINT NOT NULL
);
