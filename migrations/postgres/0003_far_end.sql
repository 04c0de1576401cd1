-- The same tables as in migrations/sqlite, where the columns are explained.
ALTER TABLE files ADD COLUMN fdt_symbols BIGINT NOT NULL DEFAULT 1;
ALTER TABLE files ADD COLUMN wants_gzip BIGINT NOT NULL DEFAULT 0;
ALTER TABLE files ADD COLUMN modified_s BIGINT NOT NULL DEFAULT -1;
ALTER TABLE files ADD COLUMN executable BIGINT NOT NULL DEFAULT 0;
ALTER TABLE files ADD COLUMN original_size BIGINT NOT NULL DEFAULT 0;
ALTER TABLE files ADD COLUMN packed_sha256 TEXT NOT NULL DEFAULT '';
CREATE INDEX files_upload ON files (upload);

ALTER TABLE lacecast
    ADD COLUMN max_channels    BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN forgotten_pages BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN forgotten_slot  BIGINT NOT NULL DEFAULT 0;
CREATE INDEX pages_end ON pages (end_slot, id DESC) WHERE end_slot IS NOT NULL;

-- Only takes room, to give it up when the disk is full: deleting and vacuuming need a little too.
-- Its column is too short to get a TOAST table, whose index TRUNCATE would need room to rebuild.
CREATE TABLE reserve (filler CHAR(400) NOT NULL);

ALTER TABLE lacecast ADD COLUMN broadcast BIGINT NOT NULL DEFAULT 0;
UPDATE lacecast SET broadcast = coalesce((SELECT min(upload) FROM files) % 4294967295 + 1, 0);
