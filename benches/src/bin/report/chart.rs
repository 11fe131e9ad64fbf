//! The SVG charts. They have no background and use only mid-tones, to read on light and dark pages.

use anyhow::Result;
use larder_benches::contender::Contender;
use larder_benches::table::{count, figure};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::calls::Column;
use crate::traces::{CREDIT, Row};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 840;
const INK: RGBColor = RGBColor(0x76, 0x7E, 0x88);

fn colour(contender: Contender) -> RGBColor {
    match contender {
        Contender::Larder => RGBColor(0xE8, 0x62, 0x0C),
        Contender::LarderLru => RGBColor(0xB8, 0x96, 0x0B),
        Contender::LarderFifo => RGBColor(0xD6, 0x5C, 0x9E),
        Contender::Moka => RGBColor(0x8F, 0x6B, 0xE0),
        Contender::QuickCache | Contender::QuickCacheWithTtl => RGBColor(0x2F, 0x8B, 0xE0),
        Contender::QuickCacheInsert => RGBColor(0x17, 0xB0, 0xC4),
        Contender::Foyer => RGBColor(0x3C, 0xA0, 0x4A),
        _ => INK,
    }
}

fn text(size: u32, anchor: HPos) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK).pos(Pos::new(anchor, VPos::Center))
}

fn svg(height: u32, draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(svg)
}

/// A panel of bars for each column, all on one linear scale from zero.
pub(crate) fn time_per_call(call: &str, columns: &[Column], drawn: &[Contender]) -> Result<String> {
    const TOP: i32 = 72;
    const PITCH: i32 = 28;
    const NAMES: i32 = 140;
    const FIGURES: i32 = 60;
    let times = columns.iter().flat_map(|(_, times)| drawn.iter().map(|&one| times[one]));
    let longest = times.fold(0.0, f64::max);
    let panel = (WIDTH as i32 - NAMES) / columns.len() as i32;
    let rows = || drawn.iter().copied().zip((TOP..).step_by(PITCH as usize));

    svg((TOP + PITCH * drawn.len() as i32) as u32, |area| {
        let title = format!("{call}: nanoseconds per call and thread (shorter is better)");
        area.draw_text(&title, &text(20, HPos::Center), (WIDTH as i32 / 2, 14))?;
        for (contender, y) in rows() {
            area.draw_text(contender.name(), &text(17, HPos::Right), (NAMES - 10, y))?;
        }
        for ((title, times), left) in columns.iter().zip((NAMES..).step_by(panel as usize)) {
            area.draw_text(title, &text(17, HPos::Left), (left, TOP - PITCH))?;
            for (contender, y) in rows() {
                let nanos = times[contender];
                let right = left + (nanos / longest * f64::from(panel - FIGURES)).ceil() as i32;
                area.draw(&Rectangle::new(
                    [(left, y - 9), (right, y + 9)],
                    colour(contender).filled(),
                ))?;
                area.draw_text(&figure(nanos), &text(17, HPos::Left), (right + 6, y))?;
            }
        }
        Ok(())
    })
}

/// A panel for each trace.
pub(crate) fn hit_ratio(rows: &[Row]) -> Result<String> {
    const HEIGHT: u32 = 680;
    svg(HEIGHT, |area| {
        let title = "Hit ratio in percent against capacity in entries (higher is better)";
        area.draw_text(title, &text(20, HPos::Center), (WIDTH as i32 / 2, 14))?;
        area.draw_text(CREDIT, &text(14, HPos::Center), (WIDTH as i32 / 2, HEIGHT as i32 - 10))?;
        let legend = Contender::POLICIES.map(|contender| (contender.name(), colour(contender)));
        for (place, (name, colour)) in (0..).zip(legend.into_iter().chain([("optimum", INK)])) {
            let (x, y) = (80 + place % 4 * 190, 42 + place / 4 * 22);
            area.draw(&Rectangle::new([(x, y - 2), (x + 18, y + 3)], colour.filled()))?;
            area.draw_text(name, &text(17, HPos::Left), (x + 24, y))?;
        }
        let panels = area.margin(78, 24, 0, 0).split_evenly((2, 2));
        let traces = rows.chunk_by(|one, next| one.trace == next.trace);
        panels.iter().zip(traces).try_for_each(|(panel, rows)| trace_panel(panel, rows))
    })
}

fn trace_panel(area: &Area, rows: &[Row]) -> Result<()> {
    let ratios = rows.iter().flat_map(|row| Contender::POLICIES.map(|one| row.of(one)));
    let lowest = (ratios.fold(100.0, f64::min) / 10.0).floor() * 10.0;
    let highest = (rows.iter().map(|row| row.optimum).fold(0.0, f64::max) / 10.0).ceil() * 10.0;
    let capacities: Vec<f64> = rows.iter().map(|row| row.capacity as f64).collect();
    let span = capacities[0] / 1.1..capacities[capacities.len() - 1] * 1.1;

    let mut chart = ChartBuilder::on(area)
        .caption(rows[0].trace, ("sans-serif", 18).into_font().color(&INK))
        .margin(10)
        .margin_right(20)
        .x_label_area_size(24)
        .y_label_area_size(36)
        .build_cartesian_2d(span.log_scale().with_key_points(capacities), lowest..highest)?;
    chart
        .configure_mesh()
        .y_labels(8)
        .axis_style(INK)
        .bold_line_style(INK.mix(0.25))
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", 15).into_font().color(&INK))
        .x_label_formatter(&|&capacity| count(capacity as u64))
        .y_label_formatter(&|ratio| format!("{ratio:.0}"))
        .draw()?;

    let optimum: Vec<_> = rows.iter().map(|row| (row.capacity as f64, row.optimum)).collect();
    chart.draw_series(DashedLineSeries::new(optimum, 6, 4, INK.stroke_width(2)))?;
    // In reverse, so that larder's line lies on top.
    for contender in Contender::POLICIES.into_iter().rev() {
        let points = rows.iter().map(|row| (row.capacity as f64, row.of(contender)));
        let style = colour(contender).filled().stroke_width(if contender == Contender::Larder {
            3
        } else {
            1
        });
        chart.draw_series(LineSeries::new(points, style).point_size(3))?;
    }
    Ok(())
}
