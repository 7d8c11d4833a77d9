//! A gateway's metrics, each series named without its prefix.

use anyhow::{Context, Result};
use frmcs_lab::wait;

use crate::Lab;

impl Lab {
    /// One value of the gateway on `host`, such as `tasks`.
    pub fn metric(&self, host: &str, series: &str) -> Result<usize> {
        sample(&self.ops_page_of(host, "/metrics")?, series)
    }

    /// Waits until all these series have their values at once.
    pub fn await_metrics(&self, host: &str, wanted: &[(&str, usize)]) -> Result<()> {
        let mut seen = Vec::new();
        let outcome = wait::until_true(&format!("{host} to show {wanted:?}"), || {
            let page = self.ops_page_of(host, "/metrics")?;
            let values = wanted.iter().map(|(series, _)| sample(&page, series));
            seen = values.collect::<Result<_>>()?;
            Ok(seen.iter().eq(wanted.iter().map(|(_, value)| value)))
        });
        outcome.with_context(|| format!("the values were {seen:?}"))
    }
}

fn sample(page: &str, series: &str) -> Result<usize> {
    let name = format!("frmcs_{series} ");
    let value = page.lines().find_map(|line| line.strip_prefix(&name));
    Ok(value
        .with_context(|| format!("no metric {name}"))?
        .parse()?)
}
