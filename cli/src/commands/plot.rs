//! The plot of `eval`: queries a second against recall.

use std::io::Write;
use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;

use super::measurement::Measurement;
use crate::whole_file::WholeFile;

fn around(values: impl Iterator<Item = f64> + Clone, least_margin: f64) -> Range<f64> {
    let (low, high) = (
        values.clone().fold(f64::MAX, f64::min),
        values.fold(0.0, f64::max),
    );
    let margin = ((high - low) / 8.0).max(least_margin);
    low - margin..high + margin
}

/// `results` must not be empty.
pub fn write(results: &[Measurement], mut file: WholeFile) -> Result<()> {
    let mut results: Vec<_> = results.iter().collect();
    results.sort_by_key(|result| result.list_size);
    let (mut svg, points) = (
        String::new(),
        results
            .iter()
            .map(|result| (result.recall, result.queries_per_second)),
    );
    {
        let area = SVGBackend::with_string(&mut svg, (640, 400)).into_drawing_area();
        area.fill(&WHITE)?;
        let (recalls, rates) = (
            around(points.clone().map(|point| point.0), 0.002),
            around(points.clone().map(|point| point.1), 1.0),
        );
        let mut chart = ChartBuilder::on(&area)
            .margin(20)
            .x_label_area_size(40)
            .y_label_area_size(70)
            .build_cartesian_2d(recalls, 0.0..rates.end)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(format!("Recall@{}", results[0].k))
            .y_desc("Queries a second")
            .max_light_lines(0)
            .label_style(("sans-serif", 14));
        mesh.x_label_formatter(&|recall| format!("{recall:.3}"))
            .y_label_formatter(&|rate| format!("{rate:.0}"))
            .draw()?;
        chart.draw_series(LineSeries::new(points.clone(), BLUE.stroke_width(2)).point_size(3))?;
        let label = |(point, result): (_, &&Measurement)| {
            EmptyElement::at(point)
                + Text::new(
                    format!("L = {}", result.list_size),
                    (6, -16),
                    ("sans-serif", 14),
                )
        };
        chart.draw_series(points.zip(&results).map(label))?;
        area.present()?;
    }
    file.write_all(svg.as_bytes())?;
    file.finish()
}
