//! Rounds, medians and Markdown tables.

/// One contender's result in each round.
#[derive(Clone, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The median, and half the interquartile range as a share of it.
    pub fn summary(&self) -> String {
        let spread = (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / self.median();
        format!("{:.0} ±{:.0}%", self.median(), spread * 100.0)
    }

    /// The median of the ratios within each round, which cancels the machine's drift.
    pub fn ratio_to(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect()).median()
    }
}

/// Measures each of `count` contenders once a round, in a new order each time.
pub fn interleave(
    rounds: usize,
    count: usize,
    mut measure: impl FnMut(usize) -> f64,
) -> Vec<Series> {
    let mut series = vec![Series::default(); count];
    let (mut order, mut random) = (Vec::from_iter(0..count), fastrand::Rng::with_seed(1));
    for _ in 0..rounds {
        random.shuffle(&mut order);
        order.iter().for_each(|&index| series[index].0.push(measure(index)));
    }
    series
}

pub fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}
