//! What a workload reports: one `name value` to a line, which is what a suite's figures look for.

pub type Figures = Vec<(&'static str, f64)>;

/// The value that this fraction of `values` is below, or zero if there are none.
pub fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
        .get(((values.len() as f64 * fraction) as usize).min(values.len().saturating_sub(1)))
        .copied()
        .unwrap_or(0.0)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}
