//! What the XML bodies have in common. Elements are matched by namespace, and DTDs are refused.

use anyhow::{Context, Result, bail, ensure};
use roxmltree::{Document, Node, ParsingOptions};

use crate::domain::sip::body::Parts;
use crate::domain::sip::request::{OrRefuse, Refusal};

pub const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const MAX_NODES: u32 = 1024;

pub fn part<'a>(parts: &Parts<'a>, content_type: &str) -> Result<&'a str, Refusal> {
    let why = format!("199 expected MIME bodies not in the request: {content_type}");
    Ok(parts.find(content_type).or_refuse(403, &why)?.text)
}

pub fn parse<'a>(text: &'a str, namespace: &str, root: &str) -> Result<Document<'a>> {
    let options = ParsingOptions {
        nodes_limit: MAX_NODES,
        ..ParsingOptions::default()
    };
    let document = Document::parse_with_options(text, options)
        .with_context(|| format!("the {root} document is not well formed"))?;
    let rooted = document.root_element().has_tag_name((namespace, root));
    ensure!(rooted, "the root element is not {root} in {namespace}");
    Ok(document)
}

pub fn children<'a, 'input>(
    parent: Node<'a, 'input>,
    namespace: &str,
    name: &str,
) -> Vec<Node<'a, 'input>> {
    let named = |child: &Node| child.has_tag_name((namespace, name));
    parent.children().filter(named).collect()
}

pub fn only_child<'a, 'input>(
    parent: Node<'a, 'input>,
    namespace: &str,
    name: &str,
) -> Result<Node<'a, 'input>> {
    let [child] = children(parent, namespace, name)[..] else {
        let parent = parent.tag_name().name();
        bail!("{parent} must hold exactly one {name} in {namespace}");
    };
    Ok(child)
}

pub fn text<'a>(node: Node<'a, '_>) -> &'a str {
    node.text().unwrap_or_default().trim()
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
