//! `tidegate explain`.

use serde::Deserialize;
use tidegate_proto::status::EXPLAIN_PATH;

use crate::{
    admin::{Admin, path_to},
    output::print,
};

#[derive(Deserialize)]
struct Explanation {
    decisions: Vec<Decision>,
    #[serde(default)]
    faults: Vec<String>,
}

#[derive(Deserialize)]
struct Decision {
    time: jiff::Timestamp,
    text: String,
}

pub(crate) async fn show(admin: Admin, service: &str, as_json: bool) -> anyhow::Result<()> {
    let path = path_to(EXPLAIN_PATH, service);
    let (Explanation { decisions, faults }, json) = admin.get(&path).await?;
    if as_json {
        return print(&json);
    }
    if decisions.is_empty() {
        print(&format!("Nothing has been decided for {service} yet."))?;
    }
    decisions.iter().try_for_each(|it| print(&format!("{:.0}  {}", it.time, it.text)))?;
    faults.iter().try_for_each(|fault| print(&format!("Now: {fault}")))
}
