//! A fast path that commits a lone registration as one SQLite statement, which is its own
//! transaction. Each further statement would wake the writer once more.

use super::records::{Changes, Head};
use super::statements::{
    AUDIT_COLUMNS, BASE_COLUMNS, HEAD_COLUMNS, Statement, audit_values, base_values,
    has_only_base_columns, head_values,
};

/// Returns the SQL that creates the view `one_step`, whose trigger splits an inserted row into a
/// page, its audit entry and the head. Both are temporary, so each new connection of the writer
/// must run this.
pub fn definition() -> String {
    let numbers = 0..BASE_COLUMNS.len() + AUDIT_COLUMNS + HEAD_COLUMNS;
    let columns: Vec<_> = numbers.clone().map(|n| format!("0 AS value{n}")).collect();
    let values: Vec<_> = numbers.map(|n| format!("new.value{n}")).collect();
    let (page, rest) = values.split_at(BASE_COLUMNS.len());
    let (entry, head) = rest.split_at(AUDIT_COLUMNS);
    format!(
        "CREATE TEMP VIEW one_step AS SELECT {} WHERE false;
        CREATE TEMP TRIGGER one_step INSTEAD OF INSERT ON one_step BEGIN
            INSERT INTO pages ({}) VALUES ({});
            INSERT INTO audit VALUES ({});
            REPLACE INTO lacecast VALUES ({});
        END;",
        columns.join(","),
        BASE_COLUMNS.join(","),
        page.join(","),
        entry.join(","),
        head.join(",")
    )
}

/// Returns the whole commit as one statement, or `None` unless the changes only add one page that
/// has only base columns. For several pages, the trigger would cost more than it saves.
pub fn statement<'a>(changes: &'a Changes, head: &'a Head) -> Option<Statement<'a>> {
    let ([row], [entry]) = (&changes.added[..], &changes.audit[..]) else {
        return None;
    };
    if !has_only_base_columns(row) || !changes.only_adds() || !entry.summary.older_pages.is_empty()
    {
        return None;
    }
    let values: Vec<_> = base_values(row)
        .into_iter()
        .chain(audit_values(entry))
        .chain(head_values(head))
        .collect();
    Some(Statement::insert("one_step", values.len(), values, ""))
}
