//! Prints Markdown tables.

pub fn print_row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

/// The first column is set to the left, and the others to the right.
pub fn print_head(first: &str, others: impl IntoIterator<Item = impl ToString>) {
    let mut cells = vec![first.to_owned()];
    cells.extend(others.into_iter().map(|cell| cell.to_string()));
    print_row(&cells);
    println!("|---|{}", "--:|".repeat(cells.len() - 1));
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let logarithms: Vec<_> = values.into_iter().map(f64::ln).collect();
    (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp()
}

pub fn lowest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

/// A size as a person would write it.
pub fn size(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} B"),
    }
}
