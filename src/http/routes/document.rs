//! Completes the OpenAPI document with what all routes share, and what utoipa cannot express.

use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::api::problem::CODES;
use crate::http::access::Need;
use crate::http::problem::MEDIA_TYPE;
use crate::http::route_table::RouteTable;

/// The names of the JSON fields that hold a window or a period, whose minimum is 1 slot.
const WINDOW_FIELDS: [&str; 3] = ["window", "shortest_window", "period"];

/// Returns the OpenAPI document of the routes in `table` as JSON, with the errors, headers and
/// security scheme that all routes share.
pub fn to_json(table: &RouteTable) -> Result<Vec<u8>> {
    let mut document = serde_json::to_value(table.document())?;
    let mut paths = Map::new();
    for (template, mut operations) in document["paths"]
        .take()
        .as_object()
        .cloned()
        .unwrap_or_default()
    {
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            add_problems(operation);
            if template.starts_with("/v1/") {
                let need = table.need_of(&method.to_uppercase(), &template);
                add_revision(operation, need == Some(Need::Write));
            }
        }
        // OpenAPI has no way to say that a parameter may hold slashes.
        paths.insert(template.replace("{*", "{"), operations);
    }
    document["paths"] = paths.into();

    let components = &mut document["components"];
    components["securitySchemes"]["token"] = json!({"type": "http", "scheme": "bearer"});
    components["schemas"]["PageSettings"] = page_settings(&components["schemas"]["NewPage"]);
    let code = &mut components["schemas"]["Problem"]["properties"]["code"];
    // A plain enum would make a generated client fail on a code that a later release adds.
    code["x-extensible-enum"] = json!(CODES[..]);
    code["description"] = json!(format!(
        "Stable, for programs. More may be added to these: `{}`.",
        CODES.join("`, `")
    ));
    widen_integers(&mut components["schemas"]["Window"], true);
    widen_integers(&mut document, false);
    Ok(serde_json::to_vec(&document)?)
}

/// Derives the schema of the body of `PUT /v1/names/{name}` from that of a new page. The two differ
/// only in that the name is optional.
fn page_settings(new_page: &Value) -> Value {
    let mut schema = new_page.clone();
    schema["description"] = json!("A page as it should be. Its name is in the request's path.");
    schema["example"] = json!({"window": "2s"});
    schema["required"] = json!(["window"]);
    schema["properties"]["name"]["description"] = json!("If given, it must be the path's name.");
    schema
}

/// Adds the generic 4XX and 503 responses to an OpenAPI operation, and gives each of its error
/// responses the `Problem` schema.
fn add_problems(operation: &mut Value) {
    let responses = &mut operation["responses"];
    responses["4XX"] =
        json!({"description": "The request is not valid, not allowed, or past a limit"});
    if responses["503"].is_null() {
        responses["503"] = json!({"description": "Not now: see `code` and `Retry-After`"});
    }
    for (status, response) in responses.as_object_mut().into_iter().flatten() {
        if status.as_str() >= "4" {
            response["content"][MEDIA_TYPE] =
                json!({"schema": {"$ref": "#/components/schemas/Problem"}});
        }
    }
}

/// Documents the `Lacecast-Revision` request header on an OpenAPI operation and, if the operation
/// is a change, the same header on its successful responses.
fn add_revision(operation: &mut Value, is_change: bool) {
    let schema = json!({"type": "integer", "format": "int64", "minimum": 0});
    let description =
        "Answer from this revision or a later one, to read your own write on any server";
    let mut parameters = operation["parameters"]
        .as_array()
        .cloned()
        .unwrap_or_default();
    parameters.push(json!({"name": "Lacecast-Revision", "in": "header", "required": false, "description": description, "schema": schema}));
    operation["parameters"] = parameters.into();
    for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        if is_change && status.starts_with('2') {
            response["headers"]["Lacecast-Revision"] =
                json!({"description": "The revision that holds the change", "schema": schema});
        }
    }
}

/// Rewrites each `int32` in `schema` as an `int64` with a maximum, because utoipa calls a `u32` an
/// `int32`, which is signed and holds half as much. Windows also get a minimum of 1.
fn widen_integers(schema: &mut Value, is_window: bool) {
    match schema {
        Value::Object(members) => {
            if members
                .get("format")
                .is_some_and(|format| format == "int32")
            {
                members.insert("format".into(), "int64".into());
                members.entry("maximum").or_insert(u32::MAX.into());
                if is_window {
                    members.insert("minimum".into(), 1.into());
                }
            }
            for (key, member) in members {
                widen_integers(member, is_window || WINDOW_FIELDS.contains(&key.as_str()));
            }
        }
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| widen_integers(item, is_window)),
        _ => {}
    }
}
