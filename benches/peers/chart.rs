//! Draws our speed over ISA-L's as an SVG: a panel for each operation, a bar for each cell.

use std::fmt::{self, Write};

use crate::harness::stripes::Placement;
use crate::harness::table::{geometric_mean, lowest};

const PANEL_WIDTH: f64 = 440.0;
const LABEL_WIDTH: f64 = 125.0;
const LONGEST_BAR: f64 = 230.0;
const BAR_HEIGHT: f64 = 6.0;
const ROW_HEIGHT: f64 = 24.0;
const TITLE_HEIGHT: f64 = 44.0;
const LEGEND_HEIGHT: f64 = 30.0;
/// One for each placement.
const COLOURS: [&str; 3] = ["#9a3412", "#ea580c", "#fdba74"];

pub struct Panel {
    pub title: &'static str,
    /// A label, and the ratio in each placement.
    pub rows: Vec<(String, [f64; 3])>,
}

pub fn draw(panels: &[Panel]) -> Result<String, fmt::Error> {
    let panel_height = TITLE_HEIGHT + panels[0].rows.len() as f64 * ROW_HEIGHT;
    let width = 2.0 * PANEL_WIDTH;
    let height = LEGEND_HEIGHT + panels.len().div_ceil(2) as f64 * panel_height + 10.0;
    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">
<rect width="{width}" height="{height}" fill="white"/>
<text x="10" y="20">raidkit's speed over that of ISA-L 2.32, which is the black line. The blocks are:</text>"#
    )?;
    for (index, (placement, colour)) in Placement::ALL.iter().zip(COLOURS).enumerate() {
        let (x, text_x) = (520 + 110 * index, 550 + 110 * index);
        writeln!(
            svg,
            r#"<rect x="{x}" y="12" width="24" height="8" fill="{colour}"/><text x="{text_x}" y="20">{placement}</text>"#
        )?;
    }
    for (index, panel) in panels.iter().enumerate() {
        let left = (index % 2) as f64 * PANEL_WIDTH + LABEL_WIDTH;
        let top = LEGEND_HEIGHT + (index / 2) as f64 * panel_height + TITLE_HEIGHT;
        writeln!(svg, r#"<g transform="translate({left} {top})">"#)?;
        draw_panel(&mut svg, panel)?;
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}

/// The first bar starts at the origin.
fn draw_panel(svg: &mut String, Panel { title, rows }: &Panel) -> fmt::Result {
    let ratios = || rows.iter().flat_map(|(_, ratios)| *ratios);
    let (mean, least) = (geometric_mean(ratios()), lowest(ratios()));
    let scale = LONGEST_BAR / ratios().fold(1.0, f64::max);
    writeln!(
        svg,
        r#"<text x="{}" y="-14" font-weight="bold" font-size="14">{title}: mean {mean:.2}x, lowest {least:.2}x</text>"#,
        10.0 - LABEL_WIDTH
    )?;
    for (row, (label, ratios)) in rows.iter().enumerate() {
        let top = row as f64 * ROW_HEIGHT;
        let (least, most) = (lowest(*ratios), ratios.iter().copied().fold(0.0, f64::max));
        writeln!(
            svg,
            r#"<text x="-6" y="{y}" text-anchor="end">{label}</text><text x="{:.1}" y="{y}">{least:.2}-{most:.2}x</text>"#,
            most.max(1.0) * scale + 4.0,
            y = top + 13.0
        )?;
        for (bar, (ratio, colour)) in ratios.iter().zip(COLOURS).enumerate() {
            writeln!(
                svg,
                r#"<rect y="{}" width="{:.1}" height="{BAR_HEIGHT}" fill="{colour}"/>"#,
                top + bar as f64 * BAR_HEIGHT,
                ratio * scale
            )?;
        }
    }
    let length = rows.len() as f64 * ROW_HEIGHT;
    writeln!(svg, r#"<path d="M{scale:.1} -3v{length}" stroke="black"/>"#)
}
