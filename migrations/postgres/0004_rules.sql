-- The same tables as in migrations/sqlite, where the columns are explained.
ALTER TABLE pages
    ADD COLUMN min_period BIGINT,
    ADD COLUMN on_channel BIGINT;

ALTER TABLE lacecast ADD COLUMN off_policy BIGINT NOT NULL DEFAULT 0;
