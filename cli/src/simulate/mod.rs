//! `tidegate simulate`.

mod plot;
mod report;
mod trace;
mod variants;

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tidegate_policy::{parse_duration, simulate::Trace};

use self::{
    plot::Curves,
    report::{Format, Report},
    variants::Variant,
};
use crate::flags::key_and_value;

/// Room for about 30 million requests.
const FILE_SIZE: u64 = 1 << 30;
/// A run that is shorter than this shows no progress.
const QUICK: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub(crate) struct Flags {
    /// A CSV file, or - for stdin: a load series (time,load) or a request log (time,duration)
    trace: PathBuf,
    /// Change a setting; `tidegate run --help` lists them
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// Scale on a further column too, with the value that one replica handles
    #[arg(long, value_name = "COLUMN=N", value_parser = variants::signal)]
    signal: Vec<tidegate_policy::signal::Signal>,
    /// How long a new replica takes to become ready
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    start_time: Duration,
    /// Policies, as in knative,stabilized, or one run's settings, as in target=2,window=30s; repeat it for more
    #[arg(long, value_name = "RUNS")]
    compare: Vec<String>,
    /// A summary as a table or JSON, or a row for each decision as CSV
    #[arg(long, default_value = "table")]
    format: Format,
    /// Also list the decisions in words, as `tidegate explain` does
    #[arg(long)]
    explain: bool,
    /// Draw load, replicas and waiting requests
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    hints: trace::Hints,
}

pub(crate) fn run(flags: &Flags) -> anyhow::Result<()> {
    let is_svg = |path: &PathBuf| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("svg"));
    ensure!(flags.plot.as_ref().is_none_or(is_svg), "--plot takes a name that ends in .svg");
    let mut variants = Variant::all(flags)?;
    let name = flags.trace.display();
    let bytes = read(&flags.trace).with_context(|| name.to_string())?;
    let is_wanted = |signal: &_| variants.iter().any(|variant| variant.uses(signal));
    let loaded = trace::read(&bytes, &flags.hints, &variants[0].settings.time_zone, is_wanted);
    let loaded = loaded.with_context(|| name.to_string())?;
    drop(bytes);
    variants.iter_mut().try_for_each(|variant| variant.fit(&loaded))?;

    let (trace, mut plotted) = (&loaded.trace, Vec::new());
    let mut report = Report::new(flags.format, flags.explain, variants.len() > 1, trace.span().0);
    for variant in &variants {
        let (progress, mut curves) =
            (progress(&variant.label, trace), Curves::new(&variant.label, trace.span()));
        let summary = trace.run(&variant.settings, variant.start_time, |step| {
            if step.time % 1024 == 0 && progress.elapsed() > QUICK {
                progress.set_position(step.time.abs_diff(trace.span().0));
            }
            curves.add(&step);
            report.step(&variant.label, step);
        });
        progress.finish_and_clear();
        report.end_run(&variant.label, summary.with_context(|| name.to_string())?);
        plotted.push(curves);
    }
    if let Some(path) = &flags.plot {
        std::fs::write(path, plot::draw(&plotted)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    report.finish()
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    let size = source.take(FILE_SIZE + 1).read_to_end(&mut bytes)?;
    ensure!(size as u64 <= FILE_SIZE, "the file is larger than {} MiB", FILE_SIZE >> 20);
    Ok(bytes)
}

/// It is drawn only on a terminal.
fn progress(label: &str, trace: &Trace) -> ProgressBar {
    let (first, last) = trace.span();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
    ProgressBar::with_draw_target(Some(last.abs_diff(first)), ProgressDrawTarget::stderr())
        .with_style(style.expect("a valid template"))
        .with_message(label.to_owned())
}
