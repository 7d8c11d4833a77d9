//! What the train knows about itself, for alias templates.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use super::Invalid;

/// Valid by construction, also when it is read back from the state file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct TrainData(BTreeMap<TrainField, String>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TrainField {
    TrainNumber,
    VehicleNumber,
    EtcsId,
}

impl TrainData {
    pub(super) const LONGEST_VALUE: usize = 32;

    pub fn get(&self, field: TrainField) -> Option<&str> {
        self.0.get(&field).map(String::as_str)
    }

    /// `None` clears the field. A refused value changes nothing.
    pub fn set(&mut self, field: TrainField, value: Option<&str>) -> Result<(), Invalid> {
        match value {
            Some(value) => self.0.insert(field, field.checked(value)?),
            None => self.0.remove(&field),
        };
        Ok(())
    }
}

impl TrainField {
    pub const ALL: [Self; 3] = [Self::TrainNumber, Self::VehicleNumber, Self::EtcsId];

    /// As in a template, without the braces.
    pub fn name(self) -> &'static str {
        match self {
            Self::TrainNumber => "train-number",
            Self::VehicleNumber => "vehicle-number",
            Self::EtcsId => "etcs-id",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|field| field.name() == name)
    }

    /// The value as it is kept.
    pub fn checked(self, value: &str) -> Result<String, Invalid> {
        if self == Self::EtcsId {
            // SUBSET-037-3: the 24 bits of an ETCS id are written as lower-case hexadecimal.
            let valid = value.len() == 6 && value.bytes().all(|byte| byte.is_ascii_hexdigit());
            return valid
                .then(|| value.to_ascii_lowercase())
                .ok_or_else(|| Invalid(format!("{self} must be six hexadecimal digits")));
        }
        // No dot: `train.{train-number}` must not be stretched into `train.1.driver`.
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
        let longest = TrainData::LONGEST_VALUE;
        if !(1..=longest).contains(&value.len()) || !value.bytes().all(allowed) {
            return Err(Invalid(format!(
                "{self} must be 1 to {longest} ASCII letters, digits or hyphens"
            )));
        }
        Ok(value.to_owned())
    }
}

impl fmt::Display for TrainField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

type Stored = BTreeMap<String, String>;

/// Passes over fields that a later release may have stored.
impl TryFrom<Stored> for TrainData {
    type Error = Invalid;

    fn try_from(stored: Stored) -> Result<Self, Invalid> {
        let mut data = Self::default();
        for field in TrainField::ALL {
            data.set(field, stored.get(field.name()).map(String::as_str))?;
        }
        Ok(data)
    }
}

impl From<TrainData> for Stored {
    fn from(data: TrainData) -> Self {
        let named = |(field, value): (TrainField, String)| (field.name().to_owned(), value);
        data.0.into_iter().map(named).collect()
    }
}
