ALTER TABLE files ADD COLUMN fdt_symbols INTEGER NOT NULL DEFAULT 1; -- the packets of one copy of its FDT
ALTER TABLE files ADD COLUMN wants_gzip INTEGER NOT NULL DEFAULT 0;
ALTER TABLE files ADD COLUMN modified_s INTEGER NOT NULL DEFAULT -1; -- Unix time, or -1
ALTER TABLE files ADD COLUMN executable INTEGER NOT NULL DEFAULT 0;
ALTER TABLE files ADD COLUMN original_size INTEGER NOT NULL DEFAULT 0; -- 0 unless it goes out in gzip; then size is that of the compressed bytes
ALTER TABLE files ADD COLUMN packed_sha256 TEXT NOT NULL DEFAULT ''; -- their sum; they are in the pieces from 65536 on
CREATE INDEX files_upload ON files (upload);

ALTER TABLE lacecast ADD COLUMN max_channels INTEGER NOT NULL DEFAULT 0; -- the last run's limit, or 0

-- How many retired pages have been deleted, and the latest end among them.
ALTER TABLE lacecast ADD COLUMN forgotten_pages INTEGER NOT NULL DEFAULT 0;
ALTER TABLE lacecast ADD COLUMN forgotten_slot INTEGER NOT NULL DEFAULT 0;
CREATE INDEX pages_end ON pages (end_slot, id DESC) WHERE end_slot IS NOT NULL;

-- Tells this service's files from another's on air. It is 0 until the first file.
ALTER TABLE lacecast ADD COLUMN broadcast INTEGER NOT NULL DEFAULT 0;
UPDATE lacecast SET broadcast = coalesce((SELECT min(upload) FROM files) % 4294967295 + 1, 0);
