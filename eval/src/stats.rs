//! Intervals and verdicts that survive a noisy machine.
//!
//! Ratios are handled as logarithms. A stall makes one run far too long, so the mean is trimmed, and its interval
//! is that of Tukey and McLaughlin (1963). Holm's method (1979) allows for the number of comparisons.

use statrs::distribution::{ContinuousCDF, StudentsT};

/// With this many values or more, a fifth is trimmed from each end. With fewer, none can be spared.
const TRIM_FROM: usize = 10;
/// The nominal chance that a report names any winner where there is none. Trimming few values makes it higher.
pub const FALSE_ALARM: f64 = 0.025;

/// The typical one of some positive values.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// `None` for a single value.
    pub ci95: Option<[f64; 2]>,
    /// The chance of being so far from 1, if that is the truth.
    pub p_value: f64,
}

/// `None` if there are no values, or if one is not positive.
pub fn estimate(values: impl IntoIterator<Item = f64>) -> Option<Estimate> {
    let mut logs: Vec<f64> = values.into_iter().map(f64::ln).collect();
    if logs.is_empty() || !logs.iter().all(|log| log.is_finite()) {
        return None;
    }
    logs.sort_by(f64::total_cmp);
    let cut: usize = if logs.len() < TRIM_FROM { 0 } else { logs.len() / 5 };
    let kept: &[f64] = &logs[cut..logs.len() - cut];
    let (centre, count) = (mean(kept), kept.len() as f64);
    let Ok(student) = StudentsT::new(0.0, 1.0, count - 1.0) else {
        return Some(Estimate { value: centre.exp(), ci95: None, p_value: 1.0 });
    };
    let winsorised: Vec<f64> = logs.iter().map(|log| log.clamp(kept[0], kept[kept.len() - 1])).collect();
    let middle: f64 = mean(&winsorised);
    let squares: f64 = winsorised.iter().map(|log| (log - middle).powi(2)).sum();
    // Equal values have no spread, and must not divide by zero.
    let error: f64 = (squares / (count * (count - 1.0))).sqrt().max(1e-12);
    let reach: f64 = student.inverse_cdf(0.975) * error;
    Some(Estimate {
        value: centre.exp(),
        ci95: Some([centre - reach, centre + reach].map(f64::exp)),
        p_value: 2.0 * student.sf(centre.abs() / error),
    })
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let last: usize = values.len().checked_sub(1)?;
    Some(values[last / 2].midpoint(values[last.div_ceil(2)]))
}

/// The largest of `p_values` that shows a difference, if any does.
pub fn threshold(mut p_values: Vec<f64>) -> Option<f64> {
    p_values.sort_by(f64::total_cmp);
    let count: usize = p_values.len();
    let passing =
        p_values.into_iter().enumerate().take_while(|(rank, p)| *p <= FALSE_ALARM / (count - rank) as f64);
    passing.last().map(|(_, p)| p)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Noise of about 4% in each run, and a stall that doubles one run in twenty.
    fn ratios(random: &mut fastrand::Rng, count: usize, truth: f64) -> Estimate {
        let mut run = || (0.14 * (random.f64() - 0.5)).exp() * if random.u8(..20) == 0 { 2.0 } else { 1.0 };
        estimate((0..count).map(|_| truth * run() / run())).unwrap()
    }

    #[test]
    fn a_few_values_get_students_interval() {
        // The logarithms are 1, 2 and 3, and t is 4.303 for two degrees of freedom.
        let found = estimate([1.0_f64, 2.0, 3.0].map(f64::exp)).unwrap();
        assert!(
            (found.ci95.unwrap()[1].ln() - 2.0 - 4.3027 / 3_f64.sqrt()).abs() < 1e-3
                && (found.p_value - 0.0742).abs() < 1e-3
        );
        assert_eq!(
            (estimate([2.0]).unwrap().ci95, estimate([1.0, 0.0]), estimate([1.0, 1.0]).unwrap().p_value),
            (None, None, 1.0)
        );
    }

    #[test]
    fn intervals_cover_the_truth_and_a_small_loss_is_found_despite_stalls() {
        let mut random = fastrand::Rng::with_seed(7);
        for count in [3, 10, 40] {
            let covers = |_: &u32| {
                ratios(&mut random, count, 1.3).ci95.is_some_and(|[low, high]| low < 1.3 && 1.3 < high)
            };
            assert!((930..990).contains(&(0..1000).filter(covers).count()), "{count}");
        }
        assert!((0..200).filter(|_| ratios(&mut random, 40, 0.95).p_value < FALSE_ALARM).count() > 180);
    }

    #[test]
    fn many_comparisons_name_a_false_winner_no_more_often_than_one() {
        let mut random = fastrand::Rng::with_seed(7);
        let alarms = (0..300)
            .filter_map(|_| threshold((0..20).map(|_| ratios(&mut random, 12, 1.0).p_value).collect()));
        assert!(alarms.count() <= 15);
        assert_eq!(threshold(vec![0.9, 0.012, 0.008]), Some(0.012));
    }
}
