//! `[categories.NAME]`

use std::collections::BTreeMap;

use super::radios::rate;
use crate::config::{
    Category, Qos, RadioName,
    document::{Table, Value},
    values::Unique,
};

/// Our own choice: ETSI TS 103 765, which assigns the values, could not be consulted.
const BUILT_IN: [(&str, u32, u8); 4] = [
    ("etcs", 110_400, 40),
    ("ato", 110_500, 32),
    ("tcms", 111_900, 10),
    ("voice", 110_100, 46),
];

const KEYS: &[&str] = &[
    "priority",
    "dscp",
    "radios",
    "max-rate",
    "data-basic",
    "data-critical",
    "video-basic",
    "video-critical",
];

/// Holds those in error too, so that what refers to them is not reported as well.
pub(super) fn read(root: &Table<'_>, radios: &[&str]) -> BTreeMap<String, Category> {
    let all_radios = || radios.iter().map(|name| RadioName::from(*name)).collect();
    let mut categories: BTreeMap<_, _> = BUILT_IN
        .map(|(name, priority, dscp)| {
            (
                name.to_owned(),
                uniform(Qos { priority, dscp }, all_radios()),
            )
        })
        .into();
    let mut names = Unique::default();
    for (name, value) in root
        .optional("categories", Value::named)
        .unwrap_or_default()
    {
        let name = name.to_ascii_lowercase();
        names.claim(
            name.clone(),
            &value,
            "merge the two; letter case does not count",
        );
        let Some(table) = value.table(KEYS) else {
            continue;
        };
        let inherited = categories.get(&name).map(|built_in| built_in.qos);
        if inherited.is_none() {
            table.require("priority", "111900", "this category is not built in");
        }
        let mut listed = Unique::default();
        let radio = |value: &Value<'_>| {
            let name: RadioName = value.reference("radios", radios)?;
            listed.claim(name.clone(), value, "name each radio once")?;
            Some(name)
        };
        let chosen = table.optional("radios", |it| it.filled_list(radio));
        let base = qos(&table, inherited.unwrap_or_default());
        categories.insert(
            name,
            overridden(&table, base, chosen.unwrap_or_else(all_radios)),
        );
    }
    categories
}

fn uniform(qos: Qos, radios: Vec<RadioName>) -> Category {
    Category {
        qos,
        data_basic: qos,
        data_critical: qos,
        video_basic: qos,
        video_critical: qos,
        max_rate: None,
        radios,
    }
}

fn overridden(table: &Table<'_>, base: Qos, radios: Vec<RadioName>) -> Category {
    let read = |key| {
        let overrides = table.optional(key, |it| it.table(&["priority", "dscp"]));
        overrides.map_or(base, |overrides| qos(&overrides, base))
    };
    Category {
        qos: base,
        data_basic: read("data-basic"),
        data_critical: read("data-critical"),
        video_basic: read("video-basic"),
        video_critical: read("video-critical"),
        max_rate: table.optional("max-rate", rate),
        radios,
    }
}

fn qos(table: &Table<'_>, inherited: Qos) -> Qos {
    let dscp = table.optional("dscp", |it| it.integer(0..=63));
    Qos {
        priority: table
            .optional("priority", priority)
            .unwrap_or(inherited.priority),
        dscp: dscp.unwrap_or(inherited.dscp),
    }
}

fn priority(value: &Value<'_>) -> Option<u32> {
    let number = value.as_i64().and_then(|it| u32::try_from(it).ok());
    number
        .filter(|it| (100_000..=999_999).contains(it))
        .or_else(|| {
            value.fail(
                "a priority is a number of six digits, the first not 0 (FIS 3.3.2.1.13)",
                "join application category (100 to 999), application id (0 to 9) and application \
             priority (00 to 99), without quotes: priority = 110400",
            )
        })
}
