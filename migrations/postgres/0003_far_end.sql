-- The same tables as in migrations/sqlite, where the columns are explained.
ALTER TABLE files ADD COLUMN fdt_symbols BIGINT NOT NULL DEFAULT 1;
