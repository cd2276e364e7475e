//! One look for the examples' pictures. The viewer draws the text, so no fonts are needed here.
#![allow(dead_code, reason = "each program that includes this file uses a part of it")]

use crate::check::Result;
use plotters::coord::{Shift, types::RangedCoordf64};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::ops::Range;

/// The bilevel solution. Blue and orange stay distinct under the common kinds of colour blindness.
pub const RESULT: RGBColor = RGBColor(0, 104, 178);
/// What the solution is compared with.
pub const BASELINE: RGBColor = RGBColor(222, 110, 0);
/// Data in the background.
pub const MUTED: RGBColor = RGBColor(165, 171, 180);
/// Text and markers.
pub const INK: RGBColor = RGBColor(36, 41, 47);

/// plotters rounds to whole pixels, so a wide picture that is scaled down has smoother curves.
const WIDTH: u32 = 1600;
const TITLE_SIZE: u32 = 38;
const TEXT_SIZE: u32 = 29;

/// A panel of a picture.
pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plane = Cartesian2d<RangedCoordf64, RangedCoordf64>;

/// Writes `target/<name>.svg`, with panels in these many rows and columns.
pub fn figure(
    name: &str,
    height: u32,
    shape: (usize, usize),
    draw: impl FnOnce(&[Area]) -> Result,
) -> Result {
    std::fs::create_dir_all("target")?;
    let path = format!("target/{name}.svg");
    let root = SVGBackend::new(&path, (WIDTH, height)).into_drawing_area();
    root.fill(&WHITE)?;
    draw(&root.margin(10, 0, 0, 0).split_evenly(shape))?;
    root.present()?;
    println!("\nwrote {path}");
    Ok(())
}

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

/// The part of `area` below a title.
pub fn titled<'a>(area: &Area<'a>, title: &str) -> Result<Area<'a>> {
    Ok(area.margin(15, 5, 15, 15).titled(title, font(TITLE_SIZE))?)
}

/// Writes text that is centred on a pixel.
pub fn label(area: &Area, text: &str, at: (i32, i32)) -> Result {
    Ok(area.draw_text(text, &font(TEXT_SIZE).pos(Pos::new(HPos::Center, VPos::Center)), at)?)
}

/// A pair of axes, each given by its name and range.
pub struct Chart<'a>(ChartContext<'a, SVGBackend<'a>, Plane>);

impl<'a> Chart<'a> {
    /// Draws the title, the axes and a grid.
    pub fn new(
        area: &Area<'a>,
        title: &str,
        x: (&str, Range<f64>),
        y: (&str, Range<f64>),
    ) -> Result<Self> {
        let mut chart = ChartBuilder::on(&titled(area, title)?)
            .margin(15)
            .x_label_area_size(75)
            .y_label_area_size(105)
            .build_cartesian_2d(x.1, y.1)?;
        let tick = |value: &f64| format!("{}", (value * 1e6).round() / 1e6 + 0.0);
        chart
            .configure_mesh()
            .x_desc(x.0)
            .y_desc(y.0)
            .x_labels(9)
            .y_labels(7)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .label_style(font(TEXT_SIZE))
            .max_light_lines(0)
            .bold_line_style(MUTED.mix(0.25))
            .axis_style(MUTED)
            .draw()?;
        Ok(Self(chart))
    }

    /// Joins the points.
    pub fn line(
        &mut self,
        name: &str,
        colour: RGBColor,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Result {
        let style = colour.stroke_width(4);
        let key = move |(x, y)| PathElement::new([(x, y), (x + 30, y)], style);
        self.0.draw_series(LineSeries::new(points, style))?.label(name).legend(key);
        Ok(())
    }

    /// Marks the points.
    pub fn dots(
        &mut self,
        name: &str,
        (colour, radius): (RGBColor, i32),
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Result {
        let dots = points.into_iter().map(|point| Circle::new(point, radius, colour.filled()));
        let key = move |(x, y)| Circle::new((x + 15, y), radius.max(5), colour.filled());
        self.0.draw_series(dots)?.label(name).legend(key);
        Ok(())
    }

    /// Names the series that have been drawn.
    pub fn legend(&mut self, position: SeriesLabelPosition) -> Result {
        let mut legend = self.0.configure_series_labels();
        legend.position(position).legend_area_size(45).label_font(font(TEXT_SIZE));
        Ok(legend.background_style(WHITE.mix(0.85)).draw()?)
    }
}

/// A range that holds the values, with a margin below and room for a legend above.
pub fn range(values: impl IntoIterator<Item = f64>) -> Range<f64> {
    let widen = |(low, high): (f64, f64), value| (low.min(value), high.max(value));
    let (low, high) = values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), widen);
    low - 0.08 * (high - low)..high + 0.2 * (high - low)
}
