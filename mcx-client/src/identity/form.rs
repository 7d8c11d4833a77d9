//! Finding and filling in the form of a login page, whose field names no standard fixes.

use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};

use super::url::encode_form;
use crate::ids::McId;
use crate::secret::Secret;

pub(super) struct Form {
    pub action: String,
    is_post: bool,
    fields: Vec<Field>,
}

struct Field {
    kind: Kind,
    name: String,
    value: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    Password,
    Submit,
    /// Sent back as it came.
    Preset,
}

impl Form {
    /// The form that asks for a password or, failing that, one that leads on, such as a consent.
    pub fn find(html: &[u8]) -> Option<Self> {
        forms_in(html)
            .into_iter()
            .filter(|form| form.is_post || form.password_fields() > 0)
            .min_by_key(|form| (form.password_fields() != 1, form.password_fields() == 0))
    }

    pub fn password_fields(&self) -> usize {
        self.of_kind(Kind::Password).count()
    }

    /// What a browser would post if the user typed these and pressed Enter.
    pub fn fill(&self, user: &McId, password: &Secret) -> Secret {
        let user_field = self
            .of_kind(Kind::Text)
            .min_by_key(|field| !field.names_a_user());
        let default_button = self.of_kind(Kind::Submit).next();
        let pairs = self.fields.iter().filter_map(|field| {
            let is = |chosen: Option<&Field>| chosen.is_some_and(|c| std::ptr::eq(c, field));
            let value = match field.kind {
                _ if field.name.is_empty() => return None,
                Kind::Submit if !is(default_button) => return None,
                Kind::Text if is(user_field) => user.as_str(),
                Kind::Password => password.expose(),
                _ => &field.value,
            };
            Some((&field.name, value))
        });
        encode_form(&pairs.collect::<Vec<_>>()).into()
    }

    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(move |field| field.kind == kind)
    }
}

impl Field {
    fn from_tag(tag: &StartTag<()>) -> Option<Self> {
        let is_button = match &tag.name[..] {
            b"input" => false,
            b"button" => true,
            _ => return None,
        };
        if attribute(tag, "disabled").is_some() {
            return None;
        }
        let mut value = attribute(tag, "value");
        let kind = match attribute(tag, "type")
            .unwrap_or_default()
            .to_lowercase()
            .as_str()
        {
            "" if is_button => Kind::Submit,
            "submit" => Kind::Submit,
            "password" => Kind::Password,
            "hidden" => Kind::Preset,
            "checkbox" | "radio" if attribute(tag, "checked").is_some() => {
                value.get_or_insert_with(|| "on".into());
                Kind::Preset
            }
            "checkbox" | "radio" | "button" | "reset" | "file" | "image" => return None,
            _ => Kind::Text,
        };
        let name = attribute(tag, "name").unwrap_or_default();
        (kind == Kind::Submit || !name.is_empty()).then(|| Self {
            kind,
            name,
            value: value.unwrap_or_default(),
        })
    }

    fn names_a_user(&self) -> bool {
        let name = self.name.to_lowercase();
        ["user", "login", "mail"]
            .iter()
            .any(|word| name.contains(word))
    }
}

fn forms_in(html: &[u8]) -> Vec<Form> {
    let mut emitter = DefaultEmitter::default();
    // Without this, markup inside a script would count.
    emitter.naively_switch_states(true);
    let mut forms = Vec::new();
    let mut open: Option<Form> = None;
    for Ok(token) in Tokenizer::new_with_emitter(html, emitter) {
        match (token, &mut open) {
            (Token::StartTag(tag), None) if &tag.name[..] == b"form" => {
                let method = attribute(&tag, "method").unwrap_or_default();
                open = Some(Form {
                    action: attribute(&tag, "action").unwrap_or_default(),
                    is_post: method.eq_ignore_ascii_case("post"),
                    fields: Vec::new(),
                });
            }
            (Token::StartTag(tag), Some(form)) => form.fields.extend(Field::from_tag(&tag)),
            (Token::EndTag(tag), _) if &tag.name[..] == b"form" => forms.extend(open.take()),
            _ => {}
        }
    }
    forms.extend(open);
    forms
}

fn attribute(tag: &StartTag<()>, name: &str) -> Option<String> {
    let value = tag.attributes.get(name.as_bytes())?;
    Some(String::from_utf8_lossy(value).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_login_form_is_told_from_others_and_filled_as_a_browser_would() {
        let page = br#"<script>x = '<form><input type=password name=no></form>'</script>
            <form method=post action=/language><input name=lang></form>
            <form method=post action=/new><input type=password name=a><input type=password name=b></form>
            <FORM action='/in?a=1&amp;b=2' METHOD=POST>
            <input type=hidden name=csrf value="a&amp;b"><input name=realm value=rail>
            <input name=j_username><INPUT TYPE=Password name=pw><input name=off disabled>
            <input type=checkbox name=remember><input type=checkbox name=terms checked>
            <button type=button name=show></button><button name=do value=login></button>
            <input type=submit name=cancel value=Cancel>"#;
        let form = Form::find(page).unwrap();
        assert_eq!(form.action, "/in?a=1&b=2");
        assert_eq!(
            form.fill(&"a@b".parse().unwrap(), &"p&w=1".into()).expose(),
            "csrf=a%26b&realm=rail&j_username=a%40b&pw=p%26w%3D1&terms=on&do=login"
        );
    }
}
