//! A simulation's output.

use std::io::{self, BufWriter, Stdout};

use serde::Serialize;
use tidegate_policy::{
    Second,
    record::Record,
    simulate::{Outcomes, Step, Summary},
};

use crate::output::{print, table, unless_unread};

const COLUMNS: [&str; 9] = [
    "time",
    "load",
    "ready",
    "desired",
    "replicas",
    "stable",
    "panic",
    "excess_burst_capacity",
    "waiting",
];

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Json,
}

pub(super) struct Report {
    format: Format,
    is_comparison: bool,
    origin: Second,
    runs: Vec<Run>,
    /// Those of the run that is under way, if they are wanted.
    decisions: Option<Vec<Record>>,
    /// Until the first row, `None`. After a failed write, that error.
    rows: Option<csv::Result<csv::Writer<BufWriter<Stdout>>>>,
}

#[derive(Serialize)]
struct Run {
    name: String,
    #[serde(flatten)]
    summary: Summary,
    #[serde(skip_serializing_if = "Option::is_none")]
    decisions: Option<Vec<Record>>,
}

impl Report {
    pub(super) fn new(format: Format, explains: bool, is_comparison: bool, origin: Second) -> Self {
        Self {
            format,
            is_comparison,
            origin,
            runs: Vec::new(),
            decisions: explains.then(Vec::new),
            rows: None,
        }
    }

    pub(super) fn step(&mut self, run: &str, mut step: Step) {
        self.decisions.iter_mut().for_each(|all| all.append(&mut step.records));
        if self.format != Format::Csv || !step.is_decision {
            return;
        }
        let is_first = self.rows.is_none();
        let rows = self
            .rows
            .get_or_insert_with(|| Ok(csv::Writer::from_writer(BufWriter::new(io::stdout()))));
        let Ok(writer) = rows else { return };
        let header = self.is_comparison.then_some("run").into_iter().chain(COLUMNS);
        let row = self.is_comparison.then(|| run.to_owned()).into_iter().chain(row(&step));
        let written = if is_first { writer.write_record(header) } else { Ok(()) };
        if let Err(error) = written.and_then(|()| writer.write_record(row)) {
            *rows = Err(error);
        }
    }

    pub(super) fn end_run(&mut self, name: &str, summary: Summary) {
        let decisions = self.decisions.as_mut().map(std::mem::take);
        self.runs.push(Run { name: name.to_owned(), summary, decisions });
    }

    pub(super) fn finish(self) -> anyhow::Result<()> {
        match (self.format, self.rows) {
            (Format::Csv, None) => print(&COLUMNS.join(",")),
            (Format::Csv, Some(Ok(mut writer))) => unless_unread(writer.flush()),
            (Format::Csv, Some(Err(error))) => match error.into_kind() {
                csv::ErrorKind::Io(error) => unless_unread(Err(error)),
                other => anyhow::bail!("{other:?}"),
            },
            (Format::Json, _) => {
                print(&serde_json::to_string_pretty(&serde_json::json!({"runs": self.runs}))?)
            }
            (Format::Table, _) => {
                for run in &self.runs {
                    for record in run.decisions.iter().flatten() {
                        let name = if self.is_comparison {
                            format!("{}  ", run.name)
                        } else {
                            String::new()
                        };
                        print(&format!(
                            "{name}{:>6} s  {}",
                            record.time.as_second() - self.origin,
                            record.text
                        ))?;
                    }
                }
                print(&side_by_side(&self.runs))
            }
        }
    }
}

fn row(step: &Step) -> [String; COLUMNS.len()] {
    fn cell(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    let rounded = |value: f64| (value * 1e6).round() / 1e6;
    [
        step.time.to_string(),
        cell(step.load.map(rounded)),
        step.ready.to_string(),
        cell(step.desired),
        step.replicas.to_string(),
        cell(step.decision.map(|it| format!("{:.6}", it.stable_load))),
        cell(step.decision.map(|it| format!("{:.6}", it.panic_load))),
        cell(step.decision.map(|it| it.excess_burst_capacity)),
        rounded(step.waiting).to_string(),
    ]
}

fn side_by_side(runs: &[Run]) -> String {
    let figures: Vec<_> = runs.iter().map(|run| figures(&run.summary)).collect();
    let header = [""].into_iter().chain(runs.iter().map(|run| &*run.name));
    let row = |(index, (name, _)): (usize, &(&str, String))| {
        [name.to_string()]
            .into_iter()
            .chain(figures.iter().map(|run| run[index].1.clone()))
            .collect()
    };
    table(header, figures.iter().take(1).flatten().enumerate().map(row), 1..=runs.len())
}

fn figures(summary: &Summary) -> Vec<(&'static str, String)> {
    let mut figures = vec![
        ("Seconds", format!("{:.0}", summary.seconds)),
        ("Replica-seconds", format!("{:.0}", summary.replica_seconds)),
        ("Peak replicas", summary.peak_replicas.to_string()),
        ("Cold starts", summary.cold_starts.to_string()),
    ];
    if let Some(Outcomes {
        requests,
        refusals,
        wait_p50,
        wait_p90,
        wait_p95,
        wait_p99,
        wait_max,
        ..
    }) = summary.requests
    {
        figures.extend([("Requests", requests.to_string()), ("Refusals", refusals.to_string())]);
        let waits = [
            ("Wait p50", wait_p50),
            ("Wait p90", wait_p90),
            ("Wait p95", wait_p95),
            ("Wait p99", wait_p99),
            ("Wait max", wait_max),
        ];
        figures.extend(waits.map(|(name, wait)| (name, format!("{wait:.2} s"))));
    }
    figures
}
