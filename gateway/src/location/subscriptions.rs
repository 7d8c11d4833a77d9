//! Who is told where the train is, and when (FIS 3.2.2.1.2).

use std::{
    collections::BTreeMap,
    time::{Duration, Instant, SystemTime},
};

use obapp_api::{
    DynamicId, GnssInformation, LocationReport, LocationRequest, Subscription, SubscriptionId,
};

use super::{Fix, Position};

const MOST_PER_BINDING: usize = 16;

/// Call [`Self::reports`] after each change, and at [`Self::deadline`].
///
/// A subscription gets a first report as soon as there is something to tell. A report with
/// neither fix nor cell is never made (FIS 3.2.2.1.8).
#[derive(Debug)]
pub struct Subscriptions {
    max_age: Duration,
    fix: Option<Fix>,
    cell: Option<String>,
    bindings: BTreeMap<DynamicId, Vec<Entry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("give at least one of period, distance and cellChange")]
    NoTrigger,
    #[error("an application has at most {MOST_PER_BINDING} location subscriptions; end one first")]
    TooMany,
}

#[derive(Debug)]
struct Entry {
    id: SubscriptionId,
    request: LocationRequest,
    /// A report is due whatever the triggers say: the first, or one that had nothing to tell.
    owed: bool,
    next_period: Option<Instant>,
    reported_position: Option<Position>,
    reported_cell: Option<String>,
}

impl Subscriptions {
    pub fn new(max_age: Duration) -> Self {
        Self {
            max_age,
            fix: None,
            cell: None,
            bindings: BTreeMap::new(),
        }
    }

    pub fn add(
        &mut self,
        binding: DynamicId,
        id: SubscriptionId,
        request: LocationRequest,
    ) -> Result<(), Refusal> {
        if request == LocationRequest::default() {
            return Err(Refusal::NoTrigger);
        }
        let entries = self.bindings.entry(binding).or_default();
        if entries.len() >= MOST_PER_BINDING {
            return Err(Refusal::TooMany);
        }
        entries.push(Entry {
            id,
            request,
            owed: true,
            next_period: None,
            reported_position: None,
            reported_cell: None,
        });
        Ok(())
    }

    /// Whether that binding had it.
    pub fn remove(&mut self, binding: DynamicId, id: SubscriptionId) -> bool {
        let entries = self.bindings.get_mut(&binding);
        entries.is_some_and(|entries| entries.extract_if(.., |entry| entry.id == id).count() > 0)
    }

    /// Owes each of the binding's subscriptions a report, as if it were new.
    pub fn renew(&mut self, binding: DynamicId) {
        for entry in self.bindings.get_mut(&binding).into_iter().flatten() {
            entry.owed = true;
        }
    }

    /// Must be called when a binding ends.
    pub fn remove_all(&mut self, binding: DynamicId) {
        self.bindings.remove(&binding);
    }

    pub fn list(&self, binding: DynamicId) -> Vec<Subscription> {
        let entries = self.bindings.get(&binding).into_iter().flatten();
        entries
            .map(|entry| Subscription::location(entry.id, entry.request.clone()))
            .collect()
    }

    pub fn set_fix(&mut self, fix: Option<Fix>) {
        self.fix = fix;
    }

    /// The serving cell's NCGI.
    pub fn set_cell(&mut self, cell: Option<String>) {
        self.cell = cell;
    }

    /// The last fix, unless it is stale.
    pub fn current_fix(&self, now: Instant) -> Option<Fix> {
        self.fix
            .filter(|fix| now.saturating_duration_since(fix.at) < self.max_age)
    }

    /// What is due. `wall_clock` dates a report that has only the cell.
    pub fn reports(
        &mut self,
        now: Instant,
        wall_clock: SystemTime,
    ) -> Vec<(DynamicId, LocationReport)> {
        let fix = self.current_fix(now);
        let position = fix.map(|fix| fix.measurement.position);
        let mut reports = Vec::new();
        for (binding, entries) in &mut self.bindings {
            for entry in entries {
                if entry.take_due(now, position, self.cell.as_ref()) {
                    let report = report(entry.id, fix, self.cell.clone(), wall_clock);
                    reports.push((*binding, report));
                }
            }
        }
        reports
    }

    pub fn deadline(&self) -> Option<Instant> {
        let entries = self.bindings.values().flatten();
        entries.filter_map(|entry| entry.next_period).min()
    }
}

impl Entry {
    fn take_due(&mut self, now: Instant, here: Option<Position>, cell: Option<&String>) -> bool {
        let elapsed = self.next_period.take_if(|due| *due <= now);
        self.owed |= elapsed.is_some();
        let moved = self.request.distance.zip(here).is_some_and(|(step, here)| {
            let from = self.reported_position;
            from.is_none_or(|from| from.metres_to(here) >= f64::from(step.get()))
        });
        let new_cell = cell.is_some() && cell != self.reported_cell.as_ref();
        let due = self.owed || moved || (self.request.cell_change && new_cell);
        if !due || (here.is_none() && cell.is_none()) {
            return false;
        }
        self.owed = false;
        self.reported_position = here.or(self.reported_position);
        self.reported_cell = cell.cloned().or(self.reported_cell.take());
        if let (Some(seconds), None) = (self.request.period, self.next_period) {
            // Keep the beat when called a little late; do not catch up when called very late.
            let period = Duration::from_secs(seconds.get().into());
            let beat = elapsed.map(|due| due + period).filter(|next| *next > now);
            self.next_period = beat.or(now.checked_add(period));
        }
        true
    }
}

fn report(
    id: SubscriptionId,
    fix: Option<Fix>,
    cell: Option<String>,
    wall_clock: SystemTime,
) -> LocationReport {
    let measurement = fix.map(|fix| fix.measurement);
    // FIS 3.2.2.1.7
    let time = measurement.and_then(|measurement| measurement.time.try_into().ok());
    let mut report = LocationReport::new(id, time.unwrap_or(wall_clock));
    report.serving_cell_id = cell;
    report.gnss_information = measurement.map(|measurement| {
        let position = measurement.position;
        let mut gnss = GnssInformation::new(position.latitude, position.longitude);
        gnss.heading = measurement.heading;
        gnss.speed = measurement.speed;
        gnss.accuracy = measurement.accuracy;
        gnss
    });
    report
}
