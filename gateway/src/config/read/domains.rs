//! `[domains.NAME]`

use std::collections::BTreeMap;

use mcx_client::{Endpoint, Host, IdentityProvider, McdataId, Transport, Trust};

use super::{Named, TRACKSIDE, limit_count, read_each};
use crate::{
    config::{
        Domain, DomainName, Location, PlmnChoice, Radio, RadioName, Role,
        document::{Table, Value},
        values::{Unique, is_word},
    },
    location::Area,
};

const MOST_DOMAINS: usize = 256;
const ISSUER_REMEDY: &str = "write the issuer like \"https://idms.home.example\"";

const KEYS: &[&str] = &[
    "plmn",
    "sip-domain",
    "pcscf",
    "transport",
    "psi",
    "idms",
    "client-id",
    "client-secret",
    "redirect-uri",
    "token-exchange-resource",
    "ca",
    "resource-priority",
    "networks",
    "area",
];

const TRANSPORTS: &[(&str, Transport)] = &[
    ("udp", Transport::Udp),
    ("tcp", Transport::Tcp),
    ("tls", Transport::Tls),
];

/// `role`, `radios` and `location` are `None` where they are in error.
pub(super) fn read(
    tables: &Named<'_>,
    role: Option<Role>,
    radios: Option<&BTreeMap<RadioName, Radio>>,
    location: Option<&Location>,
) -> Option<BTreeMap<DomainName, Domain>> {
    limit_count(tables, MOST_DOMAINS, "domains")?;
    let (mut sip_domains, mut plmns) = (Unique::default(), Unique::default());
    let has_module = radios.is_some_and(|all| all.values().any(|it| it.modem().is_some()));
    read_each(tables, |_, _, value| {
        let table = value.table(KEYS)?;
        if let Some(radios) = radios {
            require_what_radios_need(&table, radios);
        }
        if role == Some(Role::Trackside) {
            table.refuse(&["area"], TRACKSIDE);
        } else if location.is_some_and(|location| location.source.is_none()) {
            table.optional("area", |area| {
                let remedy = "add a [location] table with `gpsd` or `nmea`";
                area.fail::<()>("nothing tells the gateway where the train is", remedy)
            });
        }
        let networks = table.or("networks", Vec::new(), |it| it.list(Value::prefix));
        let ca = table.required("ca", "\"pki/home-ca.pem\"", Value::authorities);
        let (ca, trust) = ca.unzip();
        let plmn = table.optional("plmn", |value| {
            let plmn = value.plmn()?;
            if has_module {
                let remedy =
                    "give each domain its own: a module's network tells where the train is";
                plmns.claim(plmn, value, remedy)?;
            }
            Some(plmn)
        });
        Some(Domain {
            plmn,
            area: table.optional("area", area),
            mcx: service(&table, trust, &mut sip_domains)?,
            ca: ca?,
            networks: networks?,
        })
    })
}

fn require_what_radios_need(table: &Table<'_>, radios: &BTreeMap<RadioName, Radio>) {
    let modems: Vec<_> = radios.values().filter_map(Radio::modem).collect();
    if modems.iter().any(|it| it.plmn == PlmnChoice::FollowDomain) {
        table.require(
            "plmn",
            "\"001-01\"",
            "a module must know which network to select",
        );
    }
    if modems.is_empty() {
        let why = "a fixed radio cannot discover one";
        table.require("pcscf", "[\"sip.home.example:5060\"]", why);
    }
}

fn service(
    table: &Table<'_>,
    trust: Option<Trust>,
    sip_domains: &mut Unique<String>,
) -> Option<mcx_client::Domain> {
    let sip_domain = table.required("sip-domain", "\"home.example\"", |value| {
        let name = value.convert("a domain name", "home.example", |text| {
            text.parse::<Host>().ok()
        })?;
        sip_domains.claim(name.to_string(), value, "merge the two domains")?;
        Some(name.to_string())
    });
    let transport = table.optional("transport", |it| it.choice(TRANSPORTS));
    let transport = transport.unwrap_or(Transport::Tcp);
    let pcscf = table.optional("pcscf", |it| it.filled_list(|it| pcscf(it, transport)));
    let psi = table.optional("psi", psi);
    let resource_priority = table.optional("resource-priority", resource_priority);
    let idms = identity_provider(table, trust.clone());

    let mut domain = mcx_client::Domain::new(sip_domain?, trust?, idms?);
    domain.pcscf = pcscf.unwrap_or_default();
    domain.transport = transport;
    domain.psi = psi.unwrap_or(domain.psi);
    domain.resource_priority = resource_priority;
    Some(domain)
}

fn identity_provider(table: &Table<'_>, trust: Option<Trust>) -> Option<IdentityProvider> {
    let issuer = table.required("idms", "\"https://idms.home.example\"", issuer);
    let client_id = table.optional("client-id", Value::text);
    let client_secret = table.optional("client-secret", Value::secret);
    let redirect_uri = table.optional("redirect-uri", absolute_uri);
    let resource = table.optional("token-exchange-resource", absolute_uri);

    let mut provider = IdentityProvider::new(issuer?, trust?);
    provider.client_id = client_id.map_or(provider.client_id, str::to_owned);
    provider.client_secret = client_secret;
    provider.redirect_uri = redirect_uri.unwrap_or(provider.redirect_uri);
    provider.resource = resource;
    if let Err(why) = provider.check() {
        return table.optional("idms", |it| it.fail(why, ISSUER_REMEDY));
    }
    Some(provider)
}

fn issuer<'a>(value: &Value<'a>) -> Option<&'a str> {
    let text = value.text()?;
    // Not quoted: it may hold a password.
    let plain = text.starts_with("https://") && !text.contains(['@', '?', '#', ' ']);
    let cause = "it is not an https URL without user, query and fragment";
    value.ensure(plain, cause, ISSUER_REMEDY)?;
    let is_issuer = !text.contains("/.well-known/");
    let remedy = "remove /.well-known/ and what follows it";
    value.ensure(
        is_issuer,
        "it is the discovery document, not the issuer",
        remedy,
    )?;
    Some(text)
}

fn absolute_uri(value: &Value<'_>) -> Option<String> {
    value.convert(
        "an absolute URI with no fragment",
        "https://host.example/path",
        |text| {
            let (scheme, rest) = text.split_once(':')?;
            let valid = is_word(scheme, "+-.") && is_word(rest, "-._~:/?[]@!$&'()*+,;=%");
            valid.then(|| text.to_owned())
        },
    )
}

fn pcscf(value: &Value<'_>, transport: Transport) -> Option<Endpoint> {
    value.convert(
        "a host with an optional port",
        "sip.home.example:5060",
        |text| Endpoint::parse_with_default_port(text, transport.default_port()).ok(),
    )
}

fn psi(value: &Value<'_>) -> Option<String> {
    value.convert(
        "a SIP URI without parameters",
        "sip:mcdata@home.example",
        |text| {
            let host_only = text
                .strip_prefix("sip:")
                .is_some_and(|it| it.parse::<Host>().is_ok());
            (host_only || text.parse::<McdataId>().is_ok()).then(|| text.to_owned())
        },
    )
}

fn resource_priority(value: &Value<'_>) -> Option<String> {
    // RFC 4412 3.1
    value.convert("a namespace, a dot and a priority", "mcpttp.4", |text| {
        let (namespace, priority) = text.split_once('.')?;
        (is_word(namespace, "-_") && is_word(priority, "-_")).then(|| text.to_owned())
    })
}

/// A GeoJSON file, or the coordinates of a ring, a polygon or a multipolygon.
fn area(value: &Value<'_>) -> Option<Area> {
    let ring = |ring: &Value<'_>| ring.list(|point| point.list(coordinate));
    let polygon = |polygon: &Value<'_>| polygon.list(ring);
    let first_items = std::iter::successors(Some(value.toml), |it| Some(it.get(0)?.get_ref()));
    let area = match first_items.take_while(|it| it.is_array()).count() {
        0 => Area::from_geojson(&value.file()?),
        1 | 2 => Area::new(vec![vec![ring(value)?]]),
        3 => Area::new(vec![polygon(value)?]),
        _ => Area::new(value.list(polygon)?),
    };
    let remedy = "give [longitude, latitude] points in WGS 84, or a GeoJSON file of polygons";
    area.map_or_else(|why| value.fail(why, remedy), Some)
}

fn coordinate(value: &Value<'_>) -> Option<f64> {
    let decimal = value
        .toml
        .as_float()
        .and_then(|it| it.as_str().parse().ok());
    decimal
        .or_else(|| value.as_i64().map(|whole| whole as f64))
        .or_else(|| {
            value.fail(
                "it is not a number",
                "write degrees like 7.59, without quotes",
            )
        })
}
