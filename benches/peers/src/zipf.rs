//! Random keys, of which a few are popular and most are rare.

pub struct Zipf {
    /// For each key, its weight plus those of the keys before it.
    running_totals: Vec<f64>,
}

impl Zipf {
    pub fn new(keys: usize, exponent: f64) -> Self {
        let totals = (1..=keys).scan(0.0, |total, rank| {
            *total += (rank as f64).powf(-exponent);
            Some(*total)
        });
        Self { running_totals: totals.collect() }
    }

    /// A key, counted from zero, which is the most popular.
    pub fn draw(&self, random: &mut fastrand::Rng) -> usize {
        let drawn = random.f64() * self.running_totals.last().expect("at least one key");
        self.running_totals.partition_point(|total| *total < drawn)
    }
}
