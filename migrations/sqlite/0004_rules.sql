-- A page's rules. Each is NULL if the page does not have it.
ALTER TABLE pages ADD COLUMN min_period INTEGER; -- in slots
ALTER TABLE pages ADD COLUMN on_channel INTEGER;

-- 1 once a page has had a rule, or a leaf that its policy would not have chosen.
ALTER TABLE lacecast ADD COLUMN off_policy INTEGER NOT NULL DEFAULT 0;
