//! What outlives a restart.

use std::collections::BTreeMap;

use mcx_client::McId;
use serde::{Deserialize, Serialize};

use super::{Action, Control, aliases::Wishes};
use crate::{
    config::{AppName, DomainName},
    naming::TrainData,
};

/// Holds no secret, and nothing of a person who has logged in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Saved {
    pub(super) serving: Option<DomainName>,
    pub(super) target: Option<DomainName>,
    pub(super) train_data: TrainData,
    pub(super) applications: BTreeMap<AppName, SavedApp>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct SavedApp {
    #[serde(flatten)]
    pub wishes: Wishes,
    /// Who was last registered in each domain.
    pub users: BTreeMap<DomainName, McId>,
}

impl Control {
    pub(super) fn save_changes(&mut self) {
        let applications = self.apps.iter().filter_map(|(name, app)| {
            let seat = self.seats.get(&app.equipment?)?;
            let saved = SavedApp {
                wishes: self.lasting_wishes(app.equipment?),
                users: seat.last_user.clone(),
            };
            Some((name.clone(), saved))
        });
        let saved = Saved {
            serving: Some(self.transition.serving.clone()),
            target: self.transition.target().cloned(),
            train_data: self.train.clone(),
            applications: applications.collect(),
        };
        if saved != self.saved {
            self.saved = saved.clone();
            self.act(Action::Save(saved));
        }
    }
}
