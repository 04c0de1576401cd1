-- Lets a new page and the head go in as one statement, which is its own transaction. Each further
-- statement would wake the writer once more. These last as long as the connection, and are not stored.
CREATE TEMP VIEW one_step (
    id, name, window_slots, channel, period_slots, offset_slots, splits, general, first_slot,
    head_id, epoch_us, slot_duration_us, policy, revision, last_page, channels, any_retired,
    final_mark, clock_us, digest, part_size
) AS SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE false;

CREATE TEMP TRIGGER one_step INSTEAD OF INSERT ON one_step BEGIN
    INSERT INTO pages (id, name, window_slots, channel, period_slots, offset_slots, splits, general, first_slot)
    VALUES (new.id, new.name, new.window_slots, new.channel, new.period_slots, new.offset_slots, new.splits,
        new.general, new.first_slot);

    REPLACE INTO lacecast
    VALUES (new.head_id, new.epoch_us, new.slot_duration_us, new.policy, new.revision, new.last_page, new.channels,
        new.any_retired, new.final_mark, new.clock_us, new.digest, new.part_size);
END;
