//! Load, replicas and waiting requests over time, as SVG.

use plotters::prelude::*;
use tidegate_policy::{Second, simulate::Step};

/// About one for each pixel. Each keeps its peak, so that no burst is lost.
const BUCKETS: Second = 1000;
const PANELS: [&str; 3] = ["Load", "Ready replicas", "Waiting requests"];
/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

/// One run's values for each of the panels.
pub(super) struct Curves {
    label: String,
    origin: Second,
    bucket_width: Second,
    buckets: Vec<[f64; PANELS.len()]>,
}

impl Curves {
    pub(super) fn new(label: &str, (first, last): (Second, Second)) -> Self {
        let bucket_width = last.saturating_sub(first) / BUCKETS + 1;
        Self { label: label.to_owned(), origin: first, bucket_width, buckets: Vec::new() }
    }

    pub(super) fn add(&mut self, step: &Step) {
        // A log's last requests may run far beyond its last arrival.
        while (step.time - self.origin) / self.bucket_width >= 2 * BUCKETS {
            self.buckets =
                self.buckets.chunks(2).map(|pair| peaks(pair[0], pair[pair.len() - 1])).collect();
            self.bucket_width *= 2;
        }
        let index = ((step.time - self.origin) / self.bucket_width) as usize;
        self.buckets.resize(self.buckets.len().max(index + 1), Default::default());
        self.buckets[index] =
            peaks(self.buckets[index], [step.load.unwrap_or(0.0), step.ready.into(), step.waiting]);
    }

    fn seconds(&self) -> f64 {
        (self.buckets.len() as Second * self.bucket_width) as f64
    }

    fn stairs(&self, panel: usize, unit: f64) -> impl Iterator<Item = (f64, f64)> {
        let time = move |index: usize| index as f64 * self.bucket_width as f64 / unit;
        let stair = move |(index, values): (usize, &[f64; 3])| {
            [index, index + 1].map(|it| (time(it), values[panel]))
        };
        self.buckets.iter().enumerate().flat_map(stair)
    }
}

pub(super) fn draw(runs: &[Curves]) -> anyhow::Result<String> {
    let seconds = runs.iter().map(Curves::seconds).fold(1.0, f64::max);
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (unit, unit_name) =
        units.into_iter().find(|(unit, _)| seconds > unit * 5.0).unwrap_or((1.0, "seconds"));
    let plain = |number: &f64| ((number * 1e3).round() / 1e3).to_string();

    let mut svg = String::new();
    let canvas = SVGBackend::with_string(&mut svg, (1100, 750)).into_drawing_area();
    canvas.fill(&WHITE)?;
    for (panel, area) in canvas.split_evenly((PANELS.len(), 1)).into_iter().enumerate() {
        let peak = runs
            .iter()
            .flat_map(|run| &run.buckets)
            .map(|it| it[panel])
            .fold(1.0, f64::max)
            .min(1e15);
        let mut chart = ChartBuilder::on(&area)
            .caption(PANELS[panel], ("sans-serif", 18))
            .margin(12)
            .x_label_area_size(36)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..seconds / unit, 0.0..peak * 1.05)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.08)).label_style(("sans-serif", 14));
        mesh.x_desc(unit_name)
            .y_labels(6)
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .draw()?;
        for (run, colour) in runs.iter().zip(COLOURS.into_iter().cycle()) {
            let key = move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3));
            chart
                .draw_series(LineSeries::new(run.stairs(panel, unit), colour))?
                .label(&run.label)
                .legend(key);
        }
        if panel == 0 {
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::UpperRight).label_font(("sans-serif", 14));
            legend.background_style(WHITE.mix(0.8)).draw()?;
        }
    }
    canvas.present()?;
    drop(canvas);
    Ok(svg)
}

fn peaks(one: [f64; 3], other: [f64; 3]) -> [f64; 3] {
    std::array::from_fn(|index| one[index].max(other[index]))
}
