//! Reading XML within limits, and writing text that stays text.

use roxmltree::{Document, Node};

use super::{BadBody, MAX_NESTING};
use crate::sip::Body;

pub fn body(content_type: &str, root: &str) -> Body {
    let content = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n{root}");
    Body {
        content_type: content_type.into(),
        content,
    }
}

/// Text fit for an element or a quoted attribute. What XML cannot carry becomes U+FFFD.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\t' | '\n' | '\r' => escaped += &format!("&#{};", u32::from(character)),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}

/// Parses a document with this root element. A DTD is refused.
pub fn parse<'a>(bytes: &'a [u8], root: (&str, &str)) -> Result<Document<'a>, BadBody> {
    let bad = |why: &dyn std::fmt::Display| BadBody::new(format!("bad {} XML: {why}", root.1));
    let document = parse_any(bytes).map_err(|why| bad(&why))?;
    if !document.root_element().has_tag_name(root) {
        return Err(bad(&"the root element or its namespace is another"));
    }
    Ok(document)
}

/// The same with any root element.
pub fn parse_any(bytes: &[u8]) -> Result<Document<'_>, String> {
    let text = str::from_utf8(bytes.trim_ascii()).map_err(|error| error.to_string())?;
    if nests_too_deep(text) {
        return Err(format!("it nests deeper than {MAX_NESTING}"));
    }
    Document::parse(text).map_err(|error| error.to_string())
}

/// All the text within an element, whether or not it is wrapped in a further one.
pub fn text(element: Node) -> String {
    let pieces = element
        .descendants()
        .filter(Node::is_text)
        .filter_map(|node| node.text());
    pieces.collect::<String>().trim().into()
}

/// Checked before parsing, because the parser recurses.
fn nests_too_deep(mut text: &str) -> bool {
    let mut depth = 0_usize;
    while let Some((_, markup)) = text.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        let opaque = opaque
            .iter()
            .find_map(|(open, close)| Some((markup.strip_prefix(open)?, close)));
        if let Some((inside, close)) = opaque {
            text = inside.split_once(close).map_or("", |(_, rest)| rest);
            continue;
        }
        let (tag, rest) = markup.split_at(tag_length(markup));
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if depth == MAX_NESTING {
            return true;
        } else if !tag.ends_with('/') {
            depth += 1;
        }
        text = rest;
    }
    false
}

fn tag_length(markup: &str) -> usize {
    let mut quote = None;
    let end = markup.bytes().position(|byte| {
        match quote {
            Some(open) if byte == open => quote = None,
            None if byte == b'"' || byte == b'\'' => quote = Some(byte),
            _ => {}
        }
        quote.is_none() && byte == b'>'
    });
    end.unwrap_or(markup.len())
}
