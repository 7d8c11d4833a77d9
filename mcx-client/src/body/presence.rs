//! Functional aliases in `application/pidf+xml` (TS 24.282 22.3.1).

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use roxmltree::Node;

use super::BadBody;
use super::xml::{self, escape};
use crate::sip::{Body, Message, multipart};
use crate::{AliasState, ClientId, FunctionalAlias, McdataId};

pub const MEDIA_TYPE: &str = "application/pidf+xml";
const PIDF: &str = "urn:ietf:params:xml:ns:pidf";
const ALIASES: &str = "urn:3gpp:ns:mcdataPresInfoFA:1.0";
/// This project's extension, by which a server can say why it left an alias out.
const REFUSALS: &str = "urn:frmcs-gateway:alias-refusal:1.0";

/// What a NOTIFY says.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Presence {
    /// The `p-id-fa` of the PUBLISH that caused it.
    pub echo: Option<String>,
    /// The aliases of the client for which it was read.
    pub own: BTreeMap<FunctionalAlias, Standing>,
    /// The active aliases of any client.
    pub aliases: BTreeSet<FunctionalAlias>,
    /// The users who hold the alias that was asked about.
    pub users: BTreeSet<McdataId>,
    pub refusals: BTreeMap<FunctionalAlias, AliasState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Activating,
    Activated,
    TakeOverPossible,
}

/// The whole set of aliases that a client wants.
pub fn publication(
    user: &McdataId,
    client: ClientId,
    aliases: &BTreeSet<FunctionalAlias>,
    take_over: bool,
    id: &str,
) -> Body {
    let element = |alias: &FunctionalAlias| {
        format!(
            "<fa:functionalAlias functionalAliasID=\"{}\"/>",
            escape(alias.as_str())
        )
    };
    let aliases: String = aliases.iter().map(element).collect();
    let take_over = if take_over {
        "<fa:take-over>true</fa:take-over>"
    } else {
        ""
    };
    let root = format!(
        "<presence xmlns=\"{PIDF}\" xmlns:fa=\"{ALIASES}\" entity=\"{}\">\
         <tuple id=\"{client}\"><status>{aliases}{take_over}</status></tuple>\
         <fa:p-id-fa>{}</fa:p-id-fa></presence>",
        escape(user.as_str()),
        escape(id)
    );
    xml::body(MEDIA_TYPE, &root)
}

impl Presence {
    /// `None` if the message has no such body.
    pub fn read(message: &Message, client: ClientId) -> Result<Option<Self>, BadBody> {
        let Some(bytes) = multipart::find(message, MEDIA_TYPE) else {
            return Ok(None);
        };
        let document = xml::parse(bytes, (PIDF, "presence"))?;
        let mut presence = Self::default();
        for node in document.descendants() {
            if node.has_tag_name((ALIASES, "p-id-fa")) {
                presence.echo = Some(xml::text(node));
            } else if node.has_tag_name((ALIASES, "functionalAlias")) {
                presence.note_alias(node, client);
            } else if node.has_tag_name((REFUSALS, "refused")) {
                presence
                    .refusals
                    .extend(attribute(node, "functionalAliasID").zip(refusal(node)));
            }
        }
        Ok(Some(presence))
    }

    fn note_alias(&mut self, node: Node, client: ClientId) {
        let standing = match node.attribute("status").map(str::trim) {
            Some("activated") | None => Standing::Activated,
            Some("activating") => Standing::Activating,
            Some("take-over-possible") => Standing::TakeOverPossible,
            Some(_) => return,
        };
        let alias: Option<FunctionalAlias> = attribute(node, "functionalAliasID");
        if standing == Standing::Activated {
            self.aliases.extend(alias.clone());
            self.users.extend(attribute::<McdataId>(node, "user"));
        }
        // A tuple is this client's unless it names another.
        let tuple = node
            .ancestors()
            .find(|node| node.has_tag_name((PIDF, "tuple")));
        if tuple
            .and_then(|tuple| attribute::<ClientId>(tuple, "id"))
            .is_none_or(|id| id == client)
        {
            self.own.extend(alias.map(|alias| (alias, standing)));
        }
    }
}

fn attribute<T: FromStr>(node: Node, name: &str) -> Option<T> {
    node.attribute(name)?.trim().parse().ok()
}

fn refusal(node: Node) -> Option<AliasState> {
    match node.attribute("reason")? {
        "in-use" => Some(AliasState::InUse),
        "limit-reached" => Some(AliasState::LimitReached),
        "not-allowed" => Some(AliasState::NotAllowed),
        _ => None,
    }
}
