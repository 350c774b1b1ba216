//! One measurement beside its reference, as a row of a Markdown table.

use std::fmt::{self, Display};

pub const HEADER: &str = "| Benchmark | Work | dio8255 | Beside | Reference | Ratio | Target | Holds |\n\
                          |---|---|--:|---|--:|--:|---|---|";

pub struct Row {
    pub work: String,
    pub unit: Unit,
    pub ours: f64,
    pub beside: &'static str,
    pub theirs: f64,
    pub target: Target,
}

#[derive(Clone, Copy)]
pub enum Unit {
    Nanoseconds,
    Bytes,
    /// 1 is a whole core.
    Cores,
}

#[derive(Clone, Copy)]
pub enum Target {
    /// The row only explains another.
    None,
    /// The highest ratio.
    AtMost(f64),
    /// The most by which ours may exceed the reference.
    Within(f64),
    /// The highest ratio, or else the highest excess.
    AtMostOrWithin(f64, f64),
}

impl Unit {
    fn show(self, value: f64) -> String {
        let (value, unit) = match self {
            Self::Nanoseconds if value < 1e7 => (value / 1e3, " µs"),
            Self::Nanoseconds => (value / 1e6, " ms"),
            Self::Bytes => (value / 1e6, " MB"),
            Self::Cores => (value * 100.0, "%"),
        };
        let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
        format!("{value:.decimals$}{unit}")
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (ratio, excess) = (self.ours / self.theirs, self.ours - self.theirs);
        let show = |value| self.unit.show(value);
        let (target, holds) = match self.target {
            Target::None => (String::new(), None),
            Target::AtMost(limit) => (format!("≤ {limit}x"), Some(ratio <= limit)),
            Target::Within(slack) => (format!("≤ +{}", show(slack)), Some(excess <= slack)),
            Target::AtMostOrWithin(limit, slack) => (
                format!("≤ {limit}x or +{}", show(slack)),
                Some(ratio <= limit || excess <= slack),
            ),
        };
        let holds = holds.map_or("", |holds| if holds { "yes" } else { "**no**" });
        let (ours, theirs) = (show(self.ours), show(self.theirs));
        let (work, beside) = (&self.work, self.beside);
        write!(
            f,
            "| {work} | {ours} | {beside} | {theirs} | {ratio:.2} | {target} | {holds} |"
        )
    }
}
