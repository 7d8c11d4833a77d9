//! What is wrong with a link, as `frmcs-lab link` writes it.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

const MAX_DELAY_MS: f64 = 10_000.0;

/// Each applies to each direction. The default is a clean link.
#[derive(clap::Args, Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Impairment {
    /// Delay in each direction, such as 40ms
    #[arg(long = "delay", value_name = "DELAY", value_parser = milliseconds)]
    #[arg(default_value = "0ms")]
    pub delay_ms: f64,
    /// Up to this much more delay for each packet, at random, which reorders them
    #[arg(long = "jitter", value_name = "JITTER", value_parser = milliseconds)]
    #[arg(default_value = "0ms")]
    pub jitter_ms: f64,
    /// Share of packets lost at random in each direction, such as 2%
    #[arg(long = "loss", value_name = "LOSS", value_parser = percent, default_value = "0%")]
    pub loss_percent: f64,
    /// Rate in each direction, such as 5mbit, behind a queue of one second
    #[arg(long, value_parser = bits_per_second)]
    pub rate: Option<u64>,
    /// No coverage, which the module reports
    #[arg(long)]
    pub down: bool,
}

impl Impairment {
    pub(super) fn check(&self) -> Result<()> {
        let is_rate = |rate| (8_000..=10_000_000_000).contains(&rate);
        ensure!(
            (0.0..=MAX_DELAY_MS).contains(&self.delay_ms),
            "the delay must be from 0 to 10s"
        );
        ensure!(
            (0.0..=MAX_DELAY_MS).contains(&self.jitter_ms),
            "the jitter must be from 0 to 10s"
        );
        ensure!(
            (0.0..=100.0).contains(&self.loss_percent),
            "the loss must be from 0% to 100%"
        );
        ensure!(
            self.rate.is_none_or(is_rate),
            "the rate must be from 8kbit to 10gbit"
        );
        Ok(())
    }
}

fn milliseconds(text: &str) -> Result<f64> {
    quantity(text, &[("us", 1e-3), ("ms", 1.0), ("s", 1e3)], "40ms")
}

fn percent(text: &str) -> Result<f64> {
    quantity(text, &[("%", 1.0)], "2%")
}

fn bits_per_second(text: &str) -> Result<u64> {
    let units = [("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9), ("bit", 1.0)];
    Ok(quantity(text, &units, "5mbit")?.round() as u64)
}

fn quantity(text: &str, units: &[(&str, f64)], example: &str) -> Result<f64> {
    let text = text.to_ascii_lowercase();
    let scaled =
        |(unit, scale): &(&str, f64)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * scale);
    (units.iter().find_map(scaled))
        .filter(|value| value.is_finite() && *value >= 0.0)
        .with_context(|| format!("write a number and its unit, such as {example}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_need_their_unit() {
        assert_eq!(milliseconds("1.5s").unwrap(), 1500.0);
        assert_eq!(percent("0.5%").unwrap(), 0.5);
        assert_eq!(bits_per_second("5Mbit").unwrap(), 5_000_000);
        for text in ["40", "-1ms", "nanms", "ms", "2%"] {
            assert!(milliseconds(text).unwrap_err().to_string().contains("40ms"));
        }
    }
}
