//! Registration of an application.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AppCategory, DynamicId, StaticId, VERSION};

/// Asks to register an application. It voids an earlier registration of the same `staticId`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RegisterRequest {
    /// The category that the application is configured with.
    pub app_category: AppCategory,
    /// The name that the application is configured under.
    pub static_id: StaticId,
    /// `loose` by default.
    #[serde(default = "loose")]
    pub coupling_mode: CouplingMode,
    /// The versions of OBapp that the application speaks. Empty means any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub supported_versions_list: Vec<String>,
}

impl RegisterRequest {
    /// Registers a loose-coupled application.
    pub fn new(app_category: AppCategory, static_id: StaticId) -> Self {
        Self {
            app_category,
            static_id,
            coupling_mode: loose(),
            supported_versions_list: Vec::new(),
        }
    }

    /// Registers in another coupling mode.
    #[must_use]
    pub fn with_coupling(self, coupling_mode: CouplingMode) -> Self {
        Self {
            coupling_mode,
            ..self
        }
    }
}

words! {
    closed
    /// Who runs the MCX client.
    pub CouplingMode {
        /// The gateway does, and the application asks it for sessions.
        Loose = "loose",
        /// The application does, and the gateway forwards its traffic.
        Tight = "tight",
    }
}

/// The answer to a registration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Registration {
    /// Names the registration in later requests.
    pub dynamic_id: DynamicId,
    /// The same value, under the name that UIC's draft gives it.
    pub app_ob_id: DynamicId,
    /// The version of OBapp in use.
    pub selected_version: String,
}

impl Registration {
    /// A registration that uses this crate's version of OBapp.
    pub fn new(dynamic_id: DynamicId) -> Self {
        Self {
            dynamic_id,
            app_ob_id: dynamic_id,
            selected_version: VERSION.to_owned(),
        }
    }
}

fn loose() -> CouplingMode {
    CouplingMode::Loose
}
