//! The mcdata-info body (TS 24.282 annex D.1), read as its schema demands.

use std::collections::HashMap;
use std::fmt::Display;

use anyhow::{Context, Result, ensure};
use roxmltree::Node;

use super::xml;
use crate::domain::sip::body::Parts;
use crate::domain::sip::header::Uri;
use crate::domain::sip::request::Refusal;

pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcdata-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcdataInfo:1.0";

pub const ACCESS_TOKEN: Element = Element("mcdata-access-token", Form::String);
pub const REQUEST_TYPE: Element = Element("request-type", Form::Plain);
pub const REQUEST_URI: Element = Element("mcdata-request-uri", Form::Uri);
pub const CALLING_USER: Element = Element("mcdata-calling-user-id", Form::Uri);
pub const CALLED_PARTY: Element = Element("mcdata-called-party-id", Form::Uri);
pub const CLIENT_ID: Element = Element("mcdata-client-id", Form::String);

pub const EXTENDED_REQUEST_TYPE: Element = Element("request-type", Form::Extension);
pub const TO_ALIAS: Element = Element("call-to-functional-alias-ind", Form::Plain);
pub const OWN_ALIAS: Element = Element("functional-alias-URI", Form::Uri);
pub const CALLED_ALIAS: Element = Element("called-functional-alias-URI", Form::Uri);
pub const PRIORITY: Element = Element("user-requested-priority", Form::Plain);
pub const APPLICATION_DATA: Element = Element("application-data", Form::Plain);
pub const PARTNER_ID: Element = Element("partner-mcdata-id", Form::Uri);
pub const PRIMARY_ID: Element = Element("primary-mcdata-id", Form::Uri);
pub const PROFILE_INDEX: Element = Element("selected-user-profile-index", Form::Index);
pub const MIGRATION_RESULT: Element = Element("migration-auth-result", Form::Boolean);

/// The children of `mcdata-Params`, in the schema's order. `anyExt` comes last.
const PARAMS: &[Element] = &[
    ACCESS_TOKEN,
    REQUEST_TYPE,
    REQUEST_URI,
    CALLING_USER,
    CALLED_PARTY,
    CLIENT_ID,
];
/// The children of `anyExt`, in any order.
const EXTENSIONS: &[Element] = &[
    EXTENDED_REQUEST_TYPE,
    TO_ALIAS,
    OWN_ALIAS,
    CALLED_ALIAS,
    PRIORITY,
    APPLICATION_DATA,
    PARTNER_ID,
    PRIMARY_ID,
    PROFILE_INDEX,
    MIGRATION_RESULT,
];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Element(&'static str, Form);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Form {
    Plain,
    /// Plain, and told apart from its namesake in `mcdata-Params`.
    Extension,
    String,
    Uri,
    Boolean,
    Index,
}

#[derive(Default)]
pub struct Info(HashMap<Element, String>);

impl Info {
    pub fn of(parts: &Parts) -> Result<Self, Refusal> {
        Ok(Self::parse(xml::part(parts, CONTENT_TYPE)?)?)
    }

    pub fn parse(text: &str) -> Result<Self> {
        let document = xml::parse(text, NAMESPACE, "mcdatainfo")?;
        let params = xml::only_child(document.root_element(), NAMESPACE, "mcdata-Params")?;
        let mut info = Self::default();
        let mut allowed = PARAMS;
        for node in own_elements(params) {
            if node.tag_name().name() == "anyExt" {
                allowed = &[];
                for node in own_elements(node) {
                    info.read(node, EXTENSIONS)?;
                }
            } else {
                allowed = &allowed[info.read(node, allowed)? + 1..];
            }
        }
        Ok(info)
    }

    pub fn get(&self, element: Element) -> Option<&str> {
        self.0.get(&element).map(String::as_str)
    }

    pub fn required(&self, element: Element) -> Result<&str> {
        let value = self.get(element);
        value.with_context(|| format!("mcdata-info lacks {element}"))
    }

    pub fn uri(&self, element: Element) -> Option<Uri> {
        self.get(element)?.parse().ok()
    }

    pub fn with(mut self, element: Element, value: impl Display) -> Self {
        self.0.insert(element, value.to_string());
        self
    }

    pub fn copying(mut self, other: &Self, elements: &[Element]) -> Self {
        let wanted = other.0.iter().filter(|(key, _)| elements.contains(key));
        self.0
            .extend(wanted.map(|(key, text)| (*key, text.clone())));
        self
    }

    pub fn to_xml(&self) -> String {
        let write = |elements: &[Element]| -> String {
            let present = |element: &Element| Some(element.write(self.get(*element)?));
            elements.iter().filter_map(present).collect()
        };
        format!(
            "{}<mcdatainfo xmlns=\"{NAMESPACE}\"><mcdata-Params>{}<anyExt>{}</anyExt>\
             </mcdata-Params></mcdatainfo>",
            xml::DECLARATION,
            write(PARAMS),
            write(EXTENSIONS)
        )
    }

    /// Returns the element's place in `allowed`.
    fn read(&mut self, node: Node, allowed: &[Element]) -> Result<usize> {
        let name = node.tag_name().name();
        let place = allowed.iter().position(|element| element.0 == name);
        let place = place.with_context(|| format!("{name} is unknown here or out of order"))?;
        let Element(_, form) = allowed[place];
        let value = match form.child() {
            Some(child) => xml::only_child(node, NAMESPACE, child)?,
            None => node,
        };
        let typed = !form.is_wrapped() || node.attribute("type") == Some("Normal");
        ensure!(typed, "{name} lacks type=\"Normal\"");
        let simple = value.first_element_child().is_none();
        ensure!(simple, "{name} must hold plain text");
        if form == Form::Uri {
            xml::text(value).parse::<Uri>()?;
        }
        let first = self.0.insert(allowed[place], xml::text(value).into());
        ensure!(first.is_none(), "{name} appears twice");
        Ok(place)
    }
}

impl Element {
    fn write(self, value: &str) -> String {
        let Self(name, form) = self;
        let mut content = xml::escape(value);
        if let Some(child) = form.child() {
            content = format!("<{child}>{content}</{child}>");
        }
        let attribute = form.is_wrapped().then_some(" type=\"Normal\"");
        format!("<{name}{}>{content}</{name}>", attribute.unwrap_or(""))
    }
}

impl Display for Element {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

impl Form {
    fn child(self) -> Option<&'static str> {
        match self {
            Self::Plain | Self::Extension => None,
            Self::String => Some("mcdataString"),
            Self::Uri => Some("mcdataURI"),
            Self::Boolean => Some("mcdataBoolean"),
            Self::Index => Some("user-profile-index"),
        }
    }

    fn is_wrapped(self) -> bool {
        matches!(self, Self::String | Self::Uri | Self::Boolean)
    }
}

fn own_elements<'a, 'input>(parent: Node<'a, 'input>) -> impl Iterator<Item = Node<'a, 'input>> {
    let own = |node: &Node| node.tag_name().namespace() == Some(NAMESPACE);
    parent.children().filter(own)
}
