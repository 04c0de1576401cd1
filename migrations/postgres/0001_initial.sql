-- The same tables as in migrations/sqlite, where the columns are explained.
CREATE TABLE lacecast (
    id               BIGINT  PRIMARY KEY CHECK (id = 1),
    epoch_us         BIGINT  NOT NULL,
    slot_duration_us BIGINT  NOT NULL,
    policy           TEXT    NOT NULL,
    revision         BIGINT  NOT NULL,
    last_page        BIGINT  NOT NULL,
    channels         BIGINT  NOT NULL,
    any_retired      BOOLEAN NOT NULL,
    final_mark       BIGINT  NOT NULL,
    clock_us         BIGINT  NOT NULL,
    digest           BIGINT  NOT NULL
);

CREATE TABLE pages (
    id              BIGINT  PRIMARY KEY,
    name            TEXT    NOT NULL,
    window_slots    BIGINT  NOT NULL,
    channel         BIGINT  NOT NULL,
    period_slots    BIGINT  NOT NULL,
    offset_slots    BIGINT  NOT NULL,
    splits          TEXT    NOT NULL,
    general         BOOLEAN NOT NULL,
    first_slot      BIGINT  NOT NULL,
    end_slot        BIGINT,
    metadata        TEXT,
    content_version BIGINT  NOT NULL DEFAULT 0,
    changed         BIGINT
);
CREATE INDEX pages_changed ON pages (changed) WHERE changed IS NOT NULL;

CREATE TABLE contents (
    page       BIGINT PRIMARY KEY REFERENCES pages (id),
    version    BIGINT NOT NULL,
    media_type TEXT   NOT NULL,
    bytes      BYTEA  NOT NULL
);

CREATE TABLE samples (
    at_s         BIGINT           PRIMARY KEY,
    pages        BIGINT           NOT NULL,
    channels     BIGINT           NOT NULL,
    min_channels BIGINT           NOT NULL,
    load         DOUBLE PRECISION NOT NULL
);
