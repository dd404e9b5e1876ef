//! A line of the access log.

use std::time::Duration;

use serde_json::json;

use super::Entry;

pub(super) fn line(entry: &Entry, took: Duration, is_for_a_person: bool) -> String {
    let Entry { client, method, host, path, status, error, size, queued, .. } = entry;
    let time = humantime::format_rfc3339_millis(entry.began);
    if is_for_a_person {
        let (url, gap) = (format!("{host}{path}"), if error.is_empty() { "" } else { " " });
        return format!(
            "{time} {client} {method} {} {status}{gap}{error} {size} B in {took:.1?}, {queued:.1?} queued",
            url.escape_debug()
        );
    }
    let line = json!({
        "time": time.to_string(),
        "client": client,
        "method": method,
        "host": host,
        "path": path,
        "protocol": format!("{:?}", entry.version),
        "user_agent": entry.user_agent,
        "service": entry.service,
        "backend": entry.backend,
        "status": status,
        "error": error,
        "bytes": size,
        "seconds": took.as_secs_f64(),
        "queue_seconds": queued.as_secs_f64(),
        "trace_id": entry.context.map(|it| format!("{:032x}", it.trace)).unwrap_or_default(),
    });
    line.to_string()
}
