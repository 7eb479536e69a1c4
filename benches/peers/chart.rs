//! Draws the main cells as an SVG: one panel for each operation, with our bar above ISA-L's.

use std::fmt::Write;

const PANEL_WIDTH: f64 = 440.0;
const LABEL_WIDTH: f64 = 125.0;
const LONGEST_BAR: f64 = 250.0;
const ROW_HEIGHT: f64 = 22.0;
const TITLE_HEIGHT: f64 = 44.0;
const OURS: &str = "#c2410c";
const THEIRS: &str = "#94a3b8";

pub struct Panel {
    pub title: String,
    pub cells: Vec<Cell>,
}

/// Speeds in GB/s.
pub struct Cell {
    pub label: String,
    pub ours: f64,
    pub theirs: f64,
    pub ratio: f64,
}

pub fn draw(panels: &[Panel]) -> Result<String, std::fmt::Error> {
    let rows = panels
        .iter()
        .map(|panel| panel.cells.len())
        .max()
        .unwrap_or(0);
    let panel_height = TITLE_HEIGHT + rows as f64 * ROW_HEIGHT;
    let (width, height) = (
        2.0 * PANEL_WIDTH,
        40.0 + panels.len().div_ceil(2) as f64 * panel_height,
    );
    let speeds = panels
        .iter()
        .flat_map(|panel| &panel.cells)
        .map(|cell| cell.ours.max(cell.theirs));
    let scale = LONGEST_BAR / speeds.fold(0.0, f64::max);
    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">
<rect width="{width}" height="{height}" fill="white"/>
<rect x="10" y="12" width="24" height="8" fill="{OURS}"/><text x="40" y="20">raidkit</text>
<rect x="100" y="12" width="24" height="8" fill="{THEIRS}"/><text x="130" y="20">ISA-L 2.32</text>
<text x="220" y="20">Bars are speed on one core; labels are our GB/s, and our ratio to ISA-L.</text>"#
    )?;
    for (index, panel) in panels.iter().enumerate() {
        let (left, top) = (
            (index % 2) as f64 * PANEL_WIDTH,
            30.0 + (index / 2) as f64 * panel_height,
        );
        writeln!(
            svg,
            r#"<text x="{}" y="{}" font-weight="bold" font-size="14">{}</text>"#,
            left + 10.0,
            top + 28.0,
            panel.title
        )?;
        for (
            row,
            Cell {
                label,
                ours,
                theirs,
                ratio,
            },
        ) in panel.cells.iter().enumerate()
        {
            let (x, y) = (
                left + LABEL_WIDTH,
                top + TITLE_HEIGHT + row as f64 * ROW_HEIGHT,
            );
            writeln!(
                svg,
                r#"<text x="{}" y="{}" text-anchor="end">{label}</text>"#,
                x - 6.0,
                y + 12.0
            )?;
            for (speed, colour, y) in [(ours, OURS, y), (theirs, THEIRS, y + 8.0)] {
                writeln!(
                    svg,
                    r#"<rect x="{x}" y="{y}" width="{:.1}" height="8" fill="{colour}"/>"#,
                    speed * scale
                )?;
            }
            let end = x + ours.max(*theirs) * scale + 4.0;
            writeln!(
                svg,
                r#"<text x="{end:.1}" y="{}">{ours:.0}, {ratio:.2}x</text>"#,
                y + 12.0
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
