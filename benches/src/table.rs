//! Markdown tables, padded so that they also read well in a terminal.

use std::fmt;

/// A header and rows of text.
#[derive(Debug)]
pub struct Table {
    rows: Vec<Vec<String>>,
    labels: usize,
}

impl Table {
    /// Columns of words, aligned left, and then columns of figures, aligned right.
    pub fn new<'a>(labels: &[&'a str], figures: impl IntoIterator<Item = &'a str>) -> Self {
        let header = labels.iter().copied().chain(figures).map(str::to_owned).collect();
        Self { rows: vec![header], labels: labels.len() }
    }

    /// Adds a row, which must have a cell for each column.
    pub fn row(&mut self, labels: &[&str], figures: impl IntoIterator<Item = String>) {
        let row: Vec<_> = labels.iter().map(|&label| label.to_owned()).chain(figures).collect();
        assert_eq!(row.len(), self.rows[0].len(), "the row {row:?} does not fit the header");
        self.rows.push(row);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths: Vec<usize> = (0..self.rows[0].len())
            .map(|column| self.rows.iter().map(move |row| row[column].chars().count()))
            .map(|lengths| lengths.fold(1, usize::max))
            .collect();
        for (number, row) in self.rows.iter().enumerate() {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                if column < self.labels {
                    write!(f, "| {cell:<width$} ")?;
                } else {
                    write!(f, "| {cell:>width$} ")?;
                }
            }
            writeln!(f, "|")?;
            if number == 0 {
                for (column, width) in widths.iter().enumerate() {
                    let end = if column < self.labels { '-' } else { ':' };
                    write!(f, "|{}{end}", "-".repeat(width + 1))?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}

/// A whole number with its thousands set apart.
pub fn count(number: u64) -> String {
    match number {
        ..1_000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1_000), number % 1_000),
    }
}

/// A measurement, to at least three significant digits if it is one or more.
pub fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => count(value.round() as u64),
    }
}
