//! `application/vnd.3gpp.mcdata-info+xml` (TS 24.282 annex D.1).

use std::fmt::Display;

use super::xml::{self, escape};
use super::{BadBody, USER_PROFILE};
use crate::identity::Grant;
use crate::sip::{Body, Message, multipart};
use crate::{ClientId, FunctionalAlias, McdataId, Offer, Query, Target};

const MEDIA_TYPE: &str = "application/vnd.3gpp.mcdata-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcdataInfo:1.0";

/// What a received body says. A value that is not of its type counts as absent.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Info {
    pub request_uri: Option<McdataId>,
    pub calling_user: Option<McdataId>,
    pub called_party: Option<McdataId>,
    pub alias: Option<FunctionalAlias>,
    pub called_alias: Option<FunctionalAlias>,
    pub priority: Option<u32>,
    pub application_data: Option<String>,
    pub migrated: Option<bool>,
}

impl Info {
    pub fn link_mtu(&self) -> Option<u16> {
        super::application_data::read_link_mtu(self.application_data.as_deref()?)
    }

    /// Empty if the message has no such body.
    pub fn read(message: &Message) -> Result<Self, BadBody> {
        let Some(bytes) = multipart::find(message, MEDIA_TYPE) else {
            return Ok(Self::default());
        };
        let document = xml::parse(bytes, (NAMESPACE, "mcdatainfo"))?;
        let text = |name| {
            let mut elements = document.descendants();
            elements
                .find(|node| node.has_tag_name((NAMESPACE, name)))
                .map(xml::text)
        };
        let user = |name| text(name)?.parse().ok();
        let alias = |name| text(name)?.parse().ok();
        Ok(Self {
            request_uri: user("mcdata-request-uri"),
            calling_user: user("mcdata-calling-user-id"),
            called_party: user("mcdata-called-party-id"),
            alias: alias("functional-alias-URI"),
            called_alias: alias("called-functional-alias-URI"),
            priority: text("user-requested-priority").and_then(|text| text.parse().ok()),
            // FIS 2.1.3.1.14 has the second spelling.
            application_data: text("application-data").or_else(|| text("applicationdata")),
            migrated: text("migration-auth-result").map(|text| text == "true" || text == "1"),
        })
    }
}

/// For service authorisation (7.2.2).
pub fn authorisation(grant: &Grant, client: ClientId) -> Body {
    document(&credentials(grant, client), "")
}

/// For migration (clause 7A). The encoding is unconfirmed.
pub fn migration(grant: &Grant, client: ClientId) -> Body {
    let extensions = [
        uri("partner-mcdata-id", Some(&grant.mcdata_id)),
        uri("primary-mcdata-id", grant.primary_mcdata_id.as_ref()),
        format!("<selected-user-profile-index>{USER_PROFILE}</selected-user-profile-index>"),
    ];
    document(&credentials(grant, client), &extensions.concat())
}

/// For a change of this user's aliases (22.2.1.2).
pub fn alias_change(user: &McdataId) -> Body {
    document(&uri("mcdata-request-uri", Some(user)), "")
}

/// For a subscription or an interrogation (22.2.1.3).
pub fn alias_query(query: &Query) -> Body {
    match query {
        Query::AliasesOf(user) => {
            let kind = plain(
                "request-type",
                Some("functional-alias-status-determination"),
            );
            document(&(kind + &uri("mcdata-request-uri", Some(user))), "")
        }
        Query::UsersOf(alias) => document(
            &uri("mcdata-request-uri", Some(alias)),
            &plain("request-type", Some("fa-user-status-determination")),
        ),
    }
}

/// For an INVITE (20.2.1). `resolved` says that the server has turned the target alias into a user.
pub fn invitation(offer: &Offer, resolved: bool, client: ClientId) -> Body {
    let alias = match &offer.target {
        Target::Alias(alias) => Some(alias),
        Target::User(_) => None,
    };
    let parameters = plain("request-type", Some("one-to-one-ipconn")) + &client_id(client);
    let extensions = [
        plain(
            "call-to-functional-alias-ind",
            alias.filter(|_| !resolved).map(|_| true),
        ),
        uri("functional-alias-URI", offer.own_alias.as_ref()),
        uri("called-functional-alias-URI", alias.filter(|_| resolved)),
        plain("user-requested-priority", Some(offer.priority)),
        plain(
            "application-data",
            super::application_data::write_offer(offer.mark.as_ref(), offer.link_mtu),
        ),
    ];
    document(&parameters, &extensions.concat())
}

/// For the 200 that accepts an INVITE (20.2.2).
pub fn acceptance(answer: &crate::Answer) -> Body {
    let addresses = super::application_data::write_answer(&answer.addresses, answer.link_mtu);
    let alias = uri("functional-alias-URI", answer.own_alias.as_ref());
    document("", &(alias + &plain("application-data", Some(addresses))))
}

fn document(parameters: &str, extensions: &str) -> Body {
    let extensions = match extensions {
        "" => String::new(),
        _ => format!("<anyExt>{extensions}</anyExt>"),
    };
    let root = format!(
        "<mcdatainfo xmlns=\"{NAMESPACE}\"><mcdata-Params>{parameters}{extensions}\
         </mcdata-Params></mcdatainfo>"
    );
    xml::body(MEDIA_TYPE, &root)
}

fn credentials(grant: &Grant, client: ClientId) -> String {
    let token = plain("mcdataString", Some(grant.access_token.expose()));
    wrapped("mcdata-access-token", &token) + &client_id(client)
}

fn client_id(client: ClientId) -> String {
    wrapped("mcdata-client-id", &plain("mcdataString", Some(client)))
}

fn uri(name: &str, value: Option<impl Display>) -> String {
    value.map_or_else(String::new, |value| {
        wrapped(name, &plain("mcdataURI", Some(value)))
    })
}

fn wrapped(name: &str, child: &str) -> String {
    format!("<{name} type=\"Normal\">{child}</{name}>")
}

fn plain(name: &str, value: Option<impl Display>) -> String {
    value.map_or_else(String::new, |value| {
        format!("<{name}>{}</{name}>", escape(&value.to_string()))
    })
}
