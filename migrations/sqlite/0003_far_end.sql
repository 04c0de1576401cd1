ALTER TABLE files ADD COLUMN fdt_symbols INTEGER NOT NULL DEFAULT 1; -- the packets of one copy of its FDT
