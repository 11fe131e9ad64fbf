//! What a section hands back.

use std::fmt;

use larder_benches::table::Table;

#[derive(Default)]
pub(crate) struct Findings {
    /// Markdown.
    pub(crate) text: String,
    pub(crate) targets: Vec<Target>,
    /// File names, and the SVG for each.
    pub(crate) charts: Vec<(&'static str, String)>,
}

impl Findings {
    pub(crate) fn new(text: impl ToString, targets: impl Into<Vec<Target>>) -> Self {
        Self { text: text.to_string(), targets: targets.into(), charts: Vec::new() }
    }

    pub(crate) fn with_chart(mut self, name: &'static str, svg: String) -> Self {
        self.charts.push((name, svg));
        self
    }
}

/// A result, and what it should be.
pub(crate) struct Target {
    measure: String,
    result: f64,
    bound: Bound,
}

#[derive(Clone, Copy)]
pub(crate) enum Bound {
    AtLeast(f64),
    Above(f64),
    AtMost(f64),
}

impl Target {
    pub(crate) fn new(measure: impl Into<String>, result: f64, bound: Bound) -> Self {
        Self { measure: measure.into(), result, bound }
    }

    fn is_met(&self) -> bool {
        match self.bound {
            Bound::AtLeast(bound) => self.result >= bound,
            Bound::Above(bound) => self.result > bound,
            Bound::AtMost(bound) => self.result <= bound,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, bound) = match *self {
            Self::AtLeast(bound) => ('≥', bound),
            Self::Above(bound) => ('>', bound),
            Self::AtMost(bound) => ('≤', bound),
        };
        write!(f, "{sign} {}", hundredths(bound))
    }
}

fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

pub(crate) fn target_table(targets: &[Target]) -> Table {
    let mut table = Table::new(&["Measure"], ["Target", "larder", "Verdict"]);
    for target in targets {
        let verdict = if target.is_met() { "met" } else { "**not met**" };
        let result = format!("{:.2}", target.result);
        table.row(&[&target.measure], [target.bound.to_string(), result, verdict.to_owned()]);
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_judged_before_its_result_is_rounded() {
        assert!(!Target::new("", 9.999, Bound::AtLeast(10.0)).is_met());
        assert!(!Target::new("", 2.501, Bound::AtMost(2.5)).is_met());
    }

    #[test]
    fn a_tie_meets_every_bound_but_a_strict_one() {
        assert!(Target::new("", 1.0, Bound::AtLeast(1.0)).is_met());
        assert!(Target::new("", 1.0, Bound::AtMost(1.0)).is_met());
        assert!(!Target::new("", 1.0, Bound::Above(1.0)).is_met());
    }
}
