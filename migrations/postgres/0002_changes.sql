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
